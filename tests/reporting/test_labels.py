"""Names in any script and of any length are legible, or the user is told why not."""

import warnings

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from aphynity_jax.errors import AphynityWarning
from aphynity_jax.reporting import drawing


@pytest.fixture
def bare_machine(monkeypatch):
    """With no fonts but Matplotlib's usual one, and its font of boxes."""
    fonts = [f for f in font_manager.fontManager.ttflist if f.name[:6] in ("DejaVu", "Last R")]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", fonts)
    drawing._family_with.cache_clear()
    yield
    drawing._family_with.cache_clear()


def install_font(path, letters):
    builder = FontBuilder(1000, isTTF=True)
    builder.setupGlyphOrder([".notdef", "sign"])
    builder.setupCharacterMap(dict.fromkeys(map(ord, letters), "sign"))
    builder.setupGlyf({name: TTGlyphPen(None).glyph() for name in (".notdef", "sign")})
    builder.setupHorizontalMetrics(dict.fromkeys((".notdef", "sign"), (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Test Han", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    font_manager.fontManager.addfont(path)
    drawing._family_with.cache_clear()


def titled(text):
    figure, axes = drawing.panels(1, 1, (3, 2))
    drawing.label(axes[0, 0], title=text)
    return figure


def test_letters_come_from_any_installed_font_or_are_reported(tmp_path, bare_machine):
    with pytest.warns(AphynityWarning, match="letters 温度.*Noto Sans CJK") as told:
        drawing.save(titled("温度 θ"), tmp_path / "a.png")
    assert len(told) == 1
    install_font(tmp_path / "han.ttf", "温度")
    # Matplotlib's own warning of a missing glyph is the judge here.
    with warnings.catch_warnings(action="error"):
        titled("温度 θ").savefig(tmp_path / "b.png")
        drawing.save(titled("温度 θ"), tmp_path / "a.png")


@pytest.mark.parametrize("name", ["WWWW" * 40, "concentration_of_substrate_in_tank_2\n(hidden)"])
def test_long_labels_stay_within_their_panels_and_keep_their_ends(tmp_path, name):
    figure, axes = drawing.panels(1, 2, (1.35, 1.5))
    for one in axes.flat:
        drawing.label(one, title=name, x=name, y=name)
    drawing.save(figure, tmp_path / "a.png", dpi=figure.dpi)
    for one in axes.flat:
        assert one.title.get_window_extent().width <= one.bbox.width + 1
        assert one.xaxis.label.get_window_extent().width <= one.bbox.width + 1
        assert one.yaxis.label.get_window_extent().height <= one.bbox.height + 1
        assert one.get_ylabel().startswith(name[:2]) and one.get_ylabel().endswith(name[-2:])
