"""One bar chart, as SVG."""

WIDTH, LABELS, ROW, TOP = 640, 160, 32, 48


def bar_chart(title, values, emphasis):
    height, scale = TOP + ROW * len(values) + 12, (WIDTH - LABELS - 64) / max(values.values())
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" role="img" '
        'font-family="system-ui, sans-serif" font-size="14" fill="#1f2430">',
        f'<title>{title}</title><rect width="100%" height="100%" rx="8" fill="#fff"/>',
        f'<text x="16" y="28" font-weight="600">{title}</text>',
    ]
    for row, (name, value) in enumerate(sorted(values.items(), key=lambda item: -item[1])):
        y, colour = TOP + row * ROW, "#4456d6" if name.startswith(emphasis) else "#b4bac6"
        parts += [
            f'<text x="{LABELS - 10}" y="{y + 16}" text-anchor="end">{name}</text>',
            f'<rect x="{LABELS}" y="{y}" width="{value * scale:.0f}" height="22" rx="3" fill="{colour}"/>',
            f'<text x="{LABELS + value * scale + 8:.0f}" y="{y + 16}">{value:.0f}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
