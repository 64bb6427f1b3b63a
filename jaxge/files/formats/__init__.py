"""From bytes to a grid of cells: text, workbooks, R's files, and how numbers are written."""
