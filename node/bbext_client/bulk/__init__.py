"""Loading a table, a workbook or a JSON file as records."""
