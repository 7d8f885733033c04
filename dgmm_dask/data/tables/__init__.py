"""Files and frames of columns.

`table` says what every kind can do, and `choice` which of its columns are features. Frames are in
`pandas`, and files in `parquet` and `delimited`. The last goes from bytes (`text`, `sheets`) by a
`dialect` to `pieces`, whose `cells` become numbers (`parsing`). Feather and Arrow streams (`ipc`)
and `json_lines` both come as batches of `records`.
"""
