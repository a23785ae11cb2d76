"""Weekly influenza admissions in 52 US states and territories, 2022 to 2026, through a record season."""

from datamodules.datasets.shifts.prepared import PreparedDataset


class UsFluAdmissions(PreparedDataset):
    """Weekly influenza admissions in 52 US states and territories, 2022 to 2026, through a record season."""

    name = "us-flu-admissions"
