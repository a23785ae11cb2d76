"""What the names of columns suggest. The patterns match names as `ids.word` simplifies them."""

import re
import unicodedata
from functools import lru_cache

# The columns that are made from the names of a folder's files.
FILE, FILE_LABEL, FOLDER, FILE_DATE = "file", "file_label", "folder", "file_date"

DATED = r"date|datetime|date_time|timestamp|time_stamp|ds|datum|fecha|zeitstempel|week|epiweek|month|year|day"
COUNTED = r"t|steps?|time_?steps?|ticks?|seconds?|secs?|minutes?|hours?|time_(s|sec|seconds|ms|idx|index)|t_s|elapsed"
TIME = re.compile(
    rf"({DATED}|{COUNTED}|time|times|ts|zeit|zeitpunkt|epoch|unix(_?time)?|period)(_(utc|gmt|local|m?s))?"
)
HOUR = r"hours?|hr|hh|he|hora|heure|stunde|std|ora|uur|時"
PARTS = {
    "year": "(mmwr_|epi_?|iso_?)?year|yr|yyyy|jahr|año|ano|anno|ann[ée]e|jaar|年",
    "quarter": "quarter|qtr",
    "week": r"(mmwr|epi|iso|calendar)?_?(week|wk)_?(of_?year|no|nr|num|number)?|kw|woche|semana|semaine|settimana",
    "yearday": "day_?of_?year|doy|yday|year_?day|julian_?day",
    "month": "month|mo|mm|monat|mes|mês|mese|mois|maand|月",
    "day": "day|dy|dd|day_of_month|tag|d[ií]a|giorno|jour|dag|日",
    "hour": rf"(\w+_)?({HOUR})_?(end(ing)?|beg(inning)?|start(ing)?|of_day)(_\w+)?|(opr_|delivery_|trade_)?({HOUR})",
    "minute": "minute|min|minuto|分",
}
SLOT = re.compile(r"(settlement_?|trading_?|time_?|delivery_?)?(period|interval|slot|time)(_?(id|no|number))?|uhrzeit")
ENDING = re.compile(r"(.*_)?(he|(hour|hr)?_?end(ing)?)(_.*|\d+)?")
CALENDAR = re.compile(
    r"year|quarter|month|week|day|hour|minute|weekday|(day|week)_?of_?(week|year)|dow|(is_)?(weekend|holiday)"
)
ZONE = re.compile(r"(time_?zone|tz|utc_?offset)(_\w+)?")
REPEATED_HOUR = re.compile(r"(is_)?(dst|repeated_?hour|summer_?time|daylight_savings?(_time)?)(_?flag)?(_dst)?")

NODE = re.compile(
    r"((node|sensor|station|detector|site|location|region|state|province|country|county|city|district|area|zone|bus"
    r"|link|segment|road|device|meter|cell|item|series|unique|geo|prefecture|stop|counter|entity)_?"
    r"(id|name|code|no|nr|number|value)?|id|name|fips|province_state|country_region)"
)
CALLED_ID = re.compile(r".+(id|name|code)|.+_(no|nr|number)|node|sensor|station")
NODE_PART = re.compile(
    r"(\w+_)?(direction|dir|lane|poc|channel|approach|side|admin\d|origin|destination|from|to)(_\w+)?"
)
LABEL = re.compile(r"(\w+_)?(node|sensor|station|site|detector|loop|gauge|counter|meter|name|num|nr)")
ID = re.compile(
    r"(\w+_)?(id|ids|uid|uuid|guid|ptid|objectid|fips|code|codice|codigo|zip|zipcode|postcode|key)|(id|cod|code|codice|codigo)_\w+"
)
ROW_NUMBER = re.compile(r"|index|idx|id|row|row_?(id|number|names?)|no|nr|level_0")
COUNTER = re.compile(r"(record|rec|seq|sequence|scan|obs|observation|entry|serial)_?(id|no|nr|num|number)?")
RUN = re.compile(
    r"(trajectory|traj|run|episode|simulation|sim|scenario|trial|rollout|sample|experiment)_?(id|name|no|index)?"
)
CHANNEL = re.compile(r"channel|variable|metric|feature|measure|measurement|parameter|quantity|signal|indicator|element")
CHANNEL_LIKE = re.compile(rf"({CHANNEL.pattern}|pollutant|param|magnitud|specie|species)(_?(name|code|id|cd))?")
START = re.compile(
    r"(\w+_)?(start|origin|from|pickup|pu|departure|checkout)_?(station|location|zone|stop|id|name)?(_\w+)?"
)
END = re.compile(
    r"(\w+_)?(end|destination|dest|to|dropoff|do|arrival|return)_?(station|location|zone|stop|id|name)?(_\w+)?"
)

LATITUDE = re.compile(r"(\w+_)?(lat|latitude|latitud|breite)(_deg|_dd|_va)?")
LONGITUDE = re.compile(r"(\w+_)?(lon|lng|long|longitude|longitud|laenge)(_deg|_dd|_va)?")
ATTRIBUTE = re.compile(r"(\w+_)?(elevation|elev|altitude|easting|northing|population|pop|capacity)(_\w+)?")
TOTAL = re.compile(r"(grand_)?totals?|sum|summe|gesamt|average|mean|合計|合计|итого")

# Words for status. The others may mean other things: QC and OK are regions, and cases may be estimated.
_STATUS = {"status", "flag", "flags", "qflag", "qualifier", "qualifiers", "statut", "validity", "validation"}
_QUALITY = {"quality", "qualitaet", "qualität", "qualité", "calidad", "completeness"}
_MAYBE_STATUS = {"qc", "qa", "qf", "qn", "cd", "ok", "qual", "valid", "validated", "verified", "approved", "attributes"}
_MAYBE_STATUS |= {"provisional", "imputed", "estimated", "error", "fault", "state", "estado", "complete", "observed"}
_ANY_STATUS = _STATUS | _QUALITY | _MAYBE_STATUS
# Marks in a column of validity. One that has a mark of the first kind is such a column, as is one that is named so.
VALID, INVALID = {"v", "valid", "good"}, {"n", "no", "nv", "i", "invalid", "not valid", "bad", "false"}
VALIDITY = re.compile(r"(\w+_)?(is_)?valid(ity)?")


@lru_cache(maxsize=1 << 16)
def parts_of(name: str) -> tuple[str, ...]:
    """The words and numbers in a name, those in brackets too."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return tuple(re.findall(r"[^\W\d_]+|\d+", text.casefold()))


@lru_cache(maxsize=1 << 16)
def shape_of(name: str) -> str:
    """What the names of a family of columns, such as s1 and s2, have in common."""
    return re.sub(r"\d+", "0", name)


def is_status_name(name: str, sure: bool = False) -> bool:
    """Whether a name has a word for status, or one that can `sure`ly mean nothing else."""
    return not (_STATUS if sure else _ANY_STATUS).isdisjoint(parts_of(name))


def is_quality_name(name: str) -> bool:
    """Whether a name could be that of a measure of quality with many values, such as the percentage observed."""
    parts = set(parts_of(name))
    return bool(parts & (_STATUS | _QUALITY) or (parts & {"pct", "percent"} and parts & _MAYBE_STATUS))


def without_status(name: str) -> set[str]:
    """The words of a status column's name that say what it is the status of."""
    return set(parts_of(name)) - _ANY_STATUS - {"code", "data", "value", "of", "is", "pct", "percent"}


@lru_cache(maxsize=1 << 16)
def is_attribute_name(word: str) -> bool:
    return any(pattern.fullmatch(word) for pattern in (ID, LATITUDE, LONGITUDE, ATTRIBUTE))
