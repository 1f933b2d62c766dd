from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mhcli.tables import dates

FORMATS = {
    "%d/%m/%Y": "DD/MM/YYYY",
    "%m/%d/%y": "mm/dd/yy",
    "%d.%m.%Y %H:%M": "DD.MM.YYYY hh:mm",
    "%m/%d/%Y %I:%M:%S %p": "MM/DD/YYYY",
    "%d%m%Y": "DDMMYYYY",
    "%d%b%Y": "DDMMMYYYY",
    "%B %d, %Y": "MMMM D, YYYY",
    "%b-%y": "MMM-YY",
    "%Y-%m-%dT%H:%M:%S": "YYYY-MM-DD",
}


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.datetimes(datetime(1969, 1, 1), datetime(2068, 12, 31)))
def test_dates_are_read_as_strptime_reads_them(moment):
    for theirs, own in FORMATS.items():
        text = moment.strftime(theirs)
        assert dates.moment(text, own) == dates.moment(text, theirs) == datetime.strptime(text, theirs)


def test_a_time_zone_is_taken_off():
    text = "2024-03-31T01:30:00-05:30"
    assert dates.moment(text, "YYYY-MM-DD") == datetime.fromisoformat(text).astimezone(UTC).replace(tzinfo=None)


@pytest.mark.parametrize(
    ("labels", "formats"),
    [
        (["03/01/2024", "14/1/2024"], ["DD/MM/YYYY"]),
        (["03/01/2024", "1/14/2024"], ["MM/DD/YYYY"]),
        (["03/01/24", "02/02/24"], ["DD/MM/YY", "MM/DD/YY"]),
        (["3 Sept 2024", "1st May 2023"], ["DD MMM YYYY"]),
        (["2024年1月3日", "2024/10/3"], ["YYYY-MM-DD"]),
        (["1.2.10", "1.3.11"], []),
        (["30/02/2024"], []),
        (["Marker 12", "Maya 13"], []),
    ],
)
def test_the_formats_that_labels_may_have(labels, formats):
    assert list(dates.readings(labels)) == formats


@pytest.mark.parametrize("format", ["", "YYYY", "DD/DD/YYYY", "day first", "%j", "YYY-MM"])
def test_what_is_no_format(format):
    with pytest.raises(ValueError, match="DD/MM/YYYY"):
        dates.pattern_of(format)
