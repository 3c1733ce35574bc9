"""A page of a PDF as a picture, with what the file says of its text, its frame and its unit."""

import io
import math
import re
from pathlib import Path

import numpy as np
import pypdfium2
from pypdfium2 import PdfDocument, PdfPage, raw

from jax_utmost.files.formats.text import check_size, parsing
from jax_utmost.files.plans import drawing
from jax_utmost.files.plans.drawing import Picture
from jax_utmost.files.plans.pictures import POINT, Sheet, unit_size
from jax_utmost.geometry.rooms import Label

# A page is drawn with pixels of this many metres on the floor, but with no more than so many.
PIXEL, PIXELS = 0.015, 16e6
# A frame runs within this many metres of each edge of the paper, and has few corners.
MARGIN, FRAME_CORNERS = 0.026, 12
MOST_LABELS = 2000
# Annotations that are not drawn on the plan.
_UNDRAWN = raw.FPDF_ANNOT_LINK, raw.FPDF_ANNOT_POPUP, raw.FPDF_ANNOT_WIDGET, raw.FPDF_ANNOT_TEXT


def read_page(path: Path, number: int, scale: object) -> Sheet:
    check_size(path.stat().st_size, drawing.LIMIT)
    with parsing("PDF"):
        document = PdfDocument(path.read_bytes())
    try:
        if number > (pages := len(document)):
            raise ValueError(f"there is no page {number}: it has {pages}")
        with parsing("PDF"):
            point = POINT * _user_unit(document, number)
        size = unit_size(scale, on_paper=True, point=point)
        with parsing("PDF"):
            sheet = _drawn(document[number - 1], size, point)
    finally:
        document.close()
    if pages > 1:
        sheet.notes.append(f"only page {number} of {pages} is read: choose another with page")
    return sheet


def _user_unit(document: PdfDocument, number: int) -> float:
    """The points in one of the page's units. PDFium does not tell it, but copies it with a page."""
    copy, saved = PdfDocument.new(), io.BytesIO()
    try:
        copy.import_pages(document, [number - 1])
        copy.save(saved)
    finally:
        copy.close()
    stated = re.search(rb"/UserUnit\s*(\d*\.?\d+)", saved.getvalue())
    return (float(stated[1]) if stated else 0) or 1.0


def _drawn(page: PdfPage, size: float, point: float) -> Sheet:
    """A unit of the page is ``size`` metres on the floor, and ``point`` metres on paper."""
    sides = page.get_size()
    zoom = min(size / PIXEL, (PIXELS / math.prod(sides)) ** 0.5, 2e4 / max(sides))

    def light() -> np.ndarray:
        """The mean of the colours, by which a bright green is as much ink as a red."""
        colours = page.render(scale=zoom, draw_annots=False).to_numpy()[::-1]
        return (sum(colours[..., k].astype(np.uint16) for k in range(3)) // 3).astype(np.uint8)  # type: ignore[union-attr]

    whole = light()
    picture = Picture(whole, size * sides[0] / whole.shape[1])
    labels, has_frame = _labels(page, size), _has_frame(page, MARGIN / point)
    texts = list(page.get_objects([raw.FPDF_PAGEOBJ_TEXT]))
    for text in texts:
        raw.FPDFTextObj_SetTextRenderMode(text.raw, raw.FPDF_TEXTRENDERMODE_INVISIBLE)
    notes = []
    if count := _mark_ups(page):
        notes.append(
            f"the mark-ups on the page ({count:,}) are left out: if a wall is among them, flatten "
            "the PDF, or add it under obstacles"
        )
    scale = f"at 1:{size / point:.4g}"
    return Sheet(picture, scale, notes, light() if texts else None, labels, has_frame)


def _bounds(item: pypdfium2.PdfObject) -> tuple[float, float, float, float]:
    found: tuple[float, float, float, float] = (getattr(item, "get_bounds", None) or item.get_pos)()
    return found


def _has_frame(page: PdfPage, margin: float) -> bool:
    """Whether a plain outline runs round the page, a little way in from its edges."""
    box = np.array(page.get_bbox())
    for path in page.get_objects([raw.FPDF_PAGEOBJ_PATH]):
        insets = (np.array(_bounds(path)) - box) * [1, 1, -1, -1]
        near = (insets > margin / 13).all() and (insets < margin).all()
        if near and raw.FPDFPath_CountSegments(path.raw) <= FRAME_CORNERS:
            return True
    return False


def _labels(page: PdfPage, size: float) -> tuple[Label, ...]:
    """Each run of text, in metres on the picture."""
    text, (west, south, east, north), found = page.get_textpage(), page.get_bbox(), []
    for index in range(min(text.count_rects(), MOST_LABELS)):
        left, bottom, right, top = text.get_rect(index)
        words = " ".join(text.get_text_bounded(left, bottom, right, top).split())[:40]
        x, y = (left + right) / 2, (bottom + top) / 2
        places = {
            0: (x - west, y - south),
            90: (y - south, east - x),
            180: (east - x, north - y),
            270: (north - y, x - west),
        }
        x, y = places[page.get_rotation()]
        height = min(top - bottom, right - left) * size
        found.append(Label(words, x * size - 0.3 * height * len(words), y * size, height, 0))
    return tuple(found)


def _mark_ups(page: PdfPage) -> int:
    count = 0
    for index in range(raw.FPDFPage_GetAnnotCount(page.raw)):
        annotation = raw.FPDFPage_GetAnnot(page.raw, index)
        count += raw.FPDFAnnot_GetSubtype(annotation) not in _UNDRAWN
        raw.FPDFPage_CloseAnnot(annotation)
    return count
