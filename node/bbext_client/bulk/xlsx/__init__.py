"""Reading an Excel workbook as its sheets show it, a piece at a time."""
