import numpy as np
import pandas as pd
import pytest

from datamodules.datasets.flu import IliJapan
from datamodules.errors import UserError
from datamodules.settings import DataSettings
from datamodules.splits.seasons import Seasons
from datamodules.windows.origins import plan_windows


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "count", "mae", "rmse"), [("ili-japan", 7520, 90.897, 240.063), ("ili-us", 8330, 32.942, 69.202)]
)
def test_persistence_scores_as_with_plain_pandas(name, count, mae, rmse, real_data):
    settings = DataSettings(dataset=name, split=Seasons(), history=20)
    series, graph = settings.load()
    origins = plan_windows(series, graph, settings).domains["spring_fall"]
    errors = (series.values[origins + 1] - series.values[origins]).astype(float)
    assert errors.size == count
    assert (np.abs(errors).mean(), np.sqrt(np.square(errors).mean())) == pytest.approx((mae, rmse), abs=1e-3)
    if (named := real_data / name / "cases.csv").exists():
        table = pd.read_csv(named, index_col=0, parse_dates=True)
        np.testing.assert_array_equal(series.values[..., 0], table.loc[series.times, list(series.nodes)])


@pytest.mark.parametrize(("content", "message"), [("1,2\n3,4\n", "has the shape"), ("<html>", "not a table")])
def test_a_wrong_file_is_named(content, message, tmp_path):
    (tmp_path / "ili-japan").mkdir()
    (tmp_path / "ili-japan/japan.txt").write_text(content)
    with pytest.raises(UserError, match=f"japan.txt.*{message}"):
        IliJapan().load(tmp_path)
