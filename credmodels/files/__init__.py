"""Reading tables as people really save them, and writing them safely.

`reader.read_table` is the entry point. A text file passes through these modules, in this order.
The example is a German export, with lines such as ``A-17;Köln;1.234,50``.

``sources``
    Opens the file, unpacks it, and tells from its first bytes that it is text.
``decoding``
    Finds the encoding, here cp1252, and converts the bytes to UTF-8.
``text``
    Finds the separator, here the semicolon (`text.detect_separator`), and has Arrow or pandas split
    the lines into cells. The cells are still text.
``frame``
    Finds the header, and leaves out titles, units, notes and totals.
``cells``
    Holds one column as its distinct cells. It knows which are numbers with a decimal point, and
    which with a decimal comma (`cells.Cells.is_number_with`).
``interpretation``
    Decides what each column holds, and chooses its decimal mark from what the cells prove
    (`interpretation.choose_decimal_mark`). ``1.234,50`` is a number only if the mark is a comma,
    so `cells.Cells.values` converts it to 1234.5.

Two other kinds of file take a different route after ``sources``:

``workbook``
    Reads the sheets of a spreadsheet, which then pass through ``frame`` and the later steps.
``typed``
    Reads Parquet, Feather, SAS, SPSS and Stata files, whose columns have their types already.

Two modules are not about reading:

``writer``
    Writes CSV, TSV and Excel files (`writer.write_table`).
``claims``
    Joins a listing of claims to the policy rows (`claims.attach_claims`).
"""
