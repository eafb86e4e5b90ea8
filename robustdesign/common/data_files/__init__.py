"""Tables of measurements, as historians, spreadsheets and instruments save them.

Start at `table.read_table`. `layout` finds the separator, the headings and the first row of data;
`cells` turns text into numbers and `stamps` into times; `workbook` opens .xlsx files.
"""

from robustdesign.common.data_files.table import MAX_ROWS, DataTable, read_table

__all__ = ["MAX_ROWS", "DataTable", "read_table"]
