const COLOURS = ['#44701f', '#2f6690', '#8a8a80']

/** `groups` are `[title, unit, figures]`, with a figure for each name. */
export function barChart(names, groups) {
  const [left, width, row] = [170, 380, 22]
  const step = row * (names.length + 1.5)
  const text = (x, y, content, more = '') => `<text x="${x}" y="${y}" ${more}>${content}</text>`
  const parts = groups.flatMap(([title, unit, rates], group) => [
    text(
      12,
      group * step + 22,
      `${title} (${unit === 'ms' ? 'shorter' : 'longer'} is better)`,
      'font-weight="bold"',
    ),
    ...rates.flatMap((rate, index) => {
      const [y, length] = [
        group * step + 30 + index * row,
        Math.round((width * rate) / Math.max(...rates)),
      ]
      return [
        text(12, y + 13, names[index]),
        `<rect x="${left}" y="${y}" width="${length}" height="${row - 5}" fill="${COLOURS[index]}"/>`,
        text(
          left + length + 6,
          y + 13,
          `${rate < 100 ? rate.toFixed(1) : Math.round(rate)} ${unit}`,
        ),
      ]
    }),
  ])
  return `<svg xmlns="http://www.w3.org/2000/svg" width="660" height="${groups.length * step + 8}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/>
${parts.join('\n')}
</svg>
`
}
