"""The comparison as an SVG bar chart."""

from xml.sax.saxutils import escape

from harness.benchmark.compare import Results

COLOURS = ["#0b6e99", "#c8553d", "#7a7a7a", "#5b8c3e"]
LABEL_WIDTH, BAR_WIDTH, ROW, GAP = 210, 380, 18, 14


def chart(results: Results) -> str:
    names = list(dict.fromkeys(name for rates in results.values() for name in rates))
    shapes = ['<text x="10" y="22" font-weight="bold">Requests a second; each load has its own scale</text>']
    y = 40
    for load, rates in results.items():
        shapes.append(f'<text x="10" y="{y + 13}">{escape(load)}</text>')
        for name, rate in rates.items():
            width, colour = BAR_WIDTH * rate / max(rates.values()), COLOURS[names.index(name) % len(COLOURS)]
            shapes.append(f'<rect x="{LABEL_WIDTH}" y="{y}" width="{width:.0f}" height="{ROW - 3}" fill="{colour}"/>')
            shapes.append(f'<text x="{LABEL_WIDTH + width + 6:.0f}" y="{y + 13}">{escape(name)} {rate:,.0f}</text>')
            y += ROW
        y += GAP
    size = f'width="{LABEL_WIDTH + BAR_WIDTH + 160}" height="{y}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
