"""Well-known formats that are not read, each with its name and a way to convert it."""

import re

_NPY = "and save the array with numpy.save"
_BINARY = {
    rb"\xd0\xcf\x11\xe0": "an Excel .xls workbook. Save the sheet as CSV",
    rb"\x80[\x02-\x05]": f"a Python pickle, which can run code. If you trust it, load it {_NPY}",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": "an R data file (RDS or RData). In R, use write.csv",
    rb"ARROW1\0|FEA1.{0,8}\0": "an Arrow or Feather file. Use pandas.read_feather, then to_parquet",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
    rb"CDF\x05": "netCDF's CDF-5 format. Convert it with `nccopy -k nc4`",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it with h4toh5",
    rb"GRIB.{0,4}\0": "a GRIB file. Convert it with `cdo -f nc4 copy`",
    rb"SIMPLE  = ": f"a FITS file. Read it with astropy.io.fits {_NPY}",
    rb"GGUF.\0": f"a GGUF model. Read the tensor with the gguf package {_NPY}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": (
        f"an image (PNG, JPEG, GIF or TIFF). Read it with Pillow {_NPY}"
    ),
    rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x04]\0": f"an IDX file, as of MNIST. Use idx2numpy {_NPY}",
    rb".{344}n[i+]1\0": f"a NIfTI image. Read it with nibabel {_NPY}",
    rb"<stata_dta>": "a Stata file. Use pandas.read_stata, then to_csv",
    rb"\$FL[23]@": "an SPSS file. Use pandas.read_spss, then to_csv",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS file. Use pandas.read_sas, then to_csv",
    rb"%PDF-": "a PDF document. Export the table as CSV",
    rb".{257}ustar[\0 ]": "a tar archive. Unpack it, and give the path of the matrix inside",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it, and give the path of the matrix",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Pipe it in: `zstd -dc FILE | jaxqlp ... -`",
    rb"\d+ \d+\n\S+ .{0,400}[\0-\x08].{0,400}[\x0e-\x19]": (
        "binary word2vec. Load it with gensim, and use save_word2vec_format(binary=False)"
    ),
}
_SUFFIXES = {(".pkl", ".pickle", ".joblib"): _BINARY[rb"\x80[\x02-\x05]"]}
_TEXT = {
    r"(?:#.*\n)*(?:[-+\d.,eE]*(?:[ \t]+qid:\d+)?(?:[ \t]+\d+:[-+\d.eE]+)*[ \t]*(?:#.*)?\r?\n)*?"
    r"[-+\d.,eE]+(?:[ \t]+qid:\d+)?(?:[ \t]+\d+:[-+\d.eE]+)+[ \t]*(?:#.*)?(?:\r?\n|[ \t:\d]*\Z)": (
        "in libsvm (svmlight) format. Read it with sklearn.datasets.load_svmlight_file, and save "
        "the matrix with scipy.sparse.save_npz"
    ),
    r".*\n[ \d]+\r?\n(?i:[rcpiq][suhzr][ae]) +\d+ +\d+ +\d+": (
        "in Rutherford-Boeing (Harwell-Boeing) format. Get its Matrix Market version, or read it "
        "with scipy.io.hb_read and save it with scipy.sparse.save_npz"
    ),
    r"\{\s*\"|\[\s*[\[{]": "JSON. Use pandas.read_json, then to_csv",
    r"(?i)<(?:\?xml|!doctype|html)": "XML or HTML, perhaps a failed download. Export it as CSV",
    r"version https://git-lfs": "a Git LFS pointer and not the data. Run `git lfs pull`",
}
_IN_ZIP = {
    r"xl/|\[Content_Types\]\.xml|mimetype": (
        "an Excel or OpenDocument spreadsheet or document. Save the table as CSV"
    ),
    r".*/data\.pkl$": "a PyTorch checkpoint, which is a pickle. Save the weights as safetensors",
    r"(?:.*/)?(?:zarr\.json|\.zarray)$": "a zipped Zarr store. Unzip it, and give the folder",
}


def refuse_binary(name: str, head: bytes) -> None:
    known = [what for mark, what in _BINARY.items() if re.match(mark, head, re.DOTALL)]
    _refuse(known + [what for ends, what in _SUFFIXES.items() if name.lower().endswith(ends)])


def refuse_text(start: str) -> None:
    otherwise = ". If it is a table after all, say so with --skip-rows 0"
    _refuse([what + otherwise for mark, what in _TEXT.items() if re.match(mark, start)])


def refuse_zip(members: list[str]) -> None:
    _refuse([what for mark, what in _IN_ZIP.items() if any(re.match(mark, m) for m in members)])


def _refuse(known: list[str]) -> None:
    if known:
        raise ValueError(f"the file is {known[0]}.")
