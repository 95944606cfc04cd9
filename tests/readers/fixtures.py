"""Small files in the formats that no installed library writes."""

import struct
import zipfile
from functools import reduce
from operator import xor

import numpy as np

START = 1_710_496_800  # 2024-03-15 10:00
SPREADSHEET = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def write_xlsx(path, sheets):
    """Cells are text, numbers, None or numpy datetimes."""

    def cell(value, place):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        if isinstance(value, np.datetime64):
            return f'<c r="{place}" s="1"><v>{(value - np.datetime64("1899-12-30")) / np.timedelta64(1, "D")}</v></c>'
        return "" if value is None else f'<c r="{place}"><v>{value}</v></c>'

    with zipfile.ZipFile(path, "w") as archive:
        names, links = "", ""
        for n, (name, rows) in enumerate(sheets.items(), 1):
            names += f'<sheet name="{name}" sheetId="{n}" r:id="r{n}"/>'
            links += f'<Relationship Id="r{n}" Type="{RELATIONS}/worksheet" Target="worksheets/sheet{n}.xml"/>'
            cells = ("".join(cell(v, f"{chr(65 + j)}{i}") for j, v in enumerate(r)) for i, r in enumerate(rows, 1))
            data = "".join(f'<row r="{i}">{row}</row>' for i, row in enumerate(cells, 1))
            sheet = f'<worksheet xmlns="{SPREADSHEET}"><sheetData>{data}</sheetData></worksheet>'
            archive.writestr(f"xl/worksheets/sheet{n}.xml", sheet)
        book = f'<workbook xmlns="{SPREADSHEET}" xmlns:r="{RELATIONS}"><sheets>{names}</sheets></workbook>'
        archive.writestr("xl/workbook.xml", book)
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        root = f'<Relationship Id="r" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{root}</Relationships>")
        styles = '<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs>'
        archive.writestr("xl/styles.xml", f'<styleSheet xmlns="{SPREADSHEET}">{styles}</styleSheet>')


def _twelve_bits(counts):
    return "".join(f"{count & 0xFFF:03X}" for count in counts)


def write_gt3x(path, counts, bits=12):
    """30 Hz, 256 counts to a g."""
    log = b""
    for second, block in enumerate(counts.reshape(-1, 30, 3)):
        payload = bytes.fromhex(_twelve_bits(block[:, [1, 0, 2]].ravel().tolist()))
        kind, payload = (0, payload) if bits == 12 else (0x1A, block.astype("<i2").tobytes())
        record = struct.pack("<BBIH", 0x1E, kind, START + second, len(payload)) + payload
        log += record + bytes([~reduce(xor, record) & 0xFF])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("log.bin", log)
        archive.writestr("info.txt", "Serial Number: MOS2E0\nSample Rate: 30\nAcceleration Scale: 256.0\n")


def write_cwa(path, counts):
    """Blocks of 80 rows, one a second although the header says 100 Hz; 256 counts to a g."""
    header = bytearray(b"MD\xfc\x03".ljust(1024, b"\0"))
    header[36] = 0x4A
    blocks = []
    for second, block in enumerate(counts.reshape(-1, 80, 3)):
        stamp = 24 << 26 | 3 << 22 | 15 << 17 | 10 << 12 | second
        fields = (b"AX", 508, 0, 0, second, stamp, 0, 0, 0, 0, 0x4A, 0x32, 0, 80)
        data = struct.pack("<2sHHIIIHHBBBBhH", *fields) + block.astype("<i2").tobytes()
        blocks.append(data + struct.pack("<H", -sum(struct.unpack("<255H", data)) & 0xFFFF))
    path.write_bytes(header + b"".join(blocks))


def write_geneactiv(path, counts):
    """Pages of 300 rows at 100 Hz; 256 counts to a g."""
    pages = counts.reshape(-1, 300, 3)
    calibration = [f"{axis} {field}" for axis in "xyz" for field in ("gain:25600", "offset:0")]
    header = ["Device Identity", "Device Type:GENEActiv", "", "Configuration Info", "Measurement Frequency:100 Hz"]
    header += ["", "Calibration Data", *calibration, "Volts:300", "Lux:800", "", "Memory Status"]
    text = [*header, f"Number of Pages:{len(pages)}"]
    text += [""] * (59 - len(text))
    for n, page in enumerate(pages):
        text += ["Recorded Data", "Device Unique Serial Code:1", f"Sequence Number:{n}"]
        text += [f"Page Time:2024-03-15 10:00:{3 * n:02d}:000", "Unassigned:", "Temperature:25.0"]
        text += ["Battery voltage:4.0", "Device Status:Recording", "Measurement Frequency:100.0"]
        text.append("".join(_twelve_bits([*row, 0]) for row in page.tolist()))
    path.write_text("\n".join([*text, ""]))
