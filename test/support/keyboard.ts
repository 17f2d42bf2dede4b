// Someone who has no pointer.
import { expect } from 'vitest'

const MOST_TABS = 60

/** They say yes to each of the browser's questions. */
export function keyboardOf(page) {
  const { keyboard } = page
  page.on('dialog', (dialog) => dialog.accept())
  let hasBegun = false

  /** Tabs to it. The focus must have been somewhere after the last action, and must now be visible. */
  async function reach(target) {
    await target.waitFor()
    if (hasBegun)
      await expect
        .poll(() => page.evaluate(() => document.activeElement.tagName), { message: `${target}` })
        .not.toBe('BODY')
    hasBegun = true
    const hasFocus = () => target.evaluate((one) => one === document.activeElement)
    for (let tabs = 0; !(await hasFocus()); tabs++) {
      expect(tabs, `Tab does not reach ${target}`).toBeLessThan(MOST_TABS)
      await keyboard.press('Tab')
    }
    const isOutlined = () =>
      target.evaluate((one) =>
        [one, one.closest('label, .cm-editor') ?? one].some(
          (box) => getComputedStyle(box).outlineStyle !== 'none',
        ),
      )
    await expect.poll(isOutlined, { message: `${target} does not show its focus` }).toBe(true)
  }

  async function activate(role, name, exact) {
    await reach(page.getByRole(role, { name, exact }))
    await keyboard.press('Enter')
  }

  return {
    reach,
    press: (name) => activate('button', name, true),
    follow: (name) => activate('link', name, false),
    /** In place of what it holds. A newline is Enter. */
    async fill(name, text) {
      await reach(page.getByRole('textbox', { name, exact: true }))
      await keyboard.press('ControlOrMeta+A')
      await keyboard.type(text)
    },
  }
}
