/** When the control that has the focus is removed, the focus goes to what was beside it, or to a new page's heading. */
export function keepFocus(root: HTMLElement): void {
  let focused: Node | null = null
  root.addEventListener('focusin', ({ target }) => (focused = target as Node))
  new MutationObserver((records) => {
    const removal = records.find(({ removedNodes }) =>
      [...removedNodes].some((node) => node.contains(focused)),
    )
    if (!removal) return
    const { nextSibling, previousSibling, target } = removal
    const near = target === root ? [] : [nextSibling, previousSibling, target]
    for (const node of [...near, root.querySelector('h1'), root]) {
      if (document.activeElement !== document.body) return
      if (!(node instanceof HTMLElement)) continue
      // This lets a script focus it, and leaves it out of Tab's order.
      if (node.tabIndex < 0) node.tabIndex = -1
      node.focus({ preventScroll: true })
    }
  }).observe(root, { childList: true, subtree: true })
}
