# ST-SuEIR on the AutoODE paper's three weeks of US COVID-19 reports.
extends: st_sueir/default
data:
  dataset: covid-us
  split:
    class_path: Origins
    init_args:
      origins: ["2020-07-13", "2020-08-23", "2020-09-06"]
