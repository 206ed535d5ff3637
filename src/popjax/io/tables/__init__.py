"""Tables as people keep them: files, workbooks, years and yearly series."""
