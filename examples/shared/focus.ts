const FOLLOW_MS = 1000

/** Keeps the focus on something, and in sight, while the page changes around it. */
export function keepFocus(root: HTMLElement): void {
  let focused: HTMLElement | null = null
  let pressedAt = 0
  root.addEventListener('focusin', ({ target }) => (focused = target as HTMLElement))
  root.addEventListener('keydown', ({ key, target }) => {
    const isPress = key === 'Enter' || (key === ' ' && target instanceof HTMLButtonElement)
    pressedAt = isPress ? Date.now() : 0
  })
  new MutationObserver((records) => {
    const removal = records.find(({ removedNodes }) =>
      [...removedNodes].some((node) => node.contains(focused)),
    )
    if (removal) focusNear(removal, root)
    // Only after the user's own press, so that others' changes do not scroll the page.
    if (Date.now() - pressedAt < FOLLOW_MS) focused?.scrollIntoView({ block: 'nearest' })
  }).observe(root, { childList: true, subtree: true })
}

/** What was beside the removed control, or else the page's heading. Never a control, which a second Enter would press. */
function focusNear(removal: MutationRecord, root: HTMLElement): void {
  const { nextSibling, previousSibling, target } = removal
  for (const node of [nextSibling, previousSibling, target, root.querySelector('h1')]) {
    if (document.activeElement !== document.body) return
    if (!(node instanceof HTMLElement) || node.tabIndex >= 0 || node.offsetHeight === 0) continue
    if (node.matches('header, main') || node.querySelector('h1')) continue
    // This lets a script focus it, and leaves it out of Tab's order.
    node.tabIndex = -1
    node.focus({ preventScroll: true })
  }
}
