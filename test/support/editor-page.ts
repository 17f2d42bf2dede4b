// The page of test/browser/editor.test.ts, which calls these exports as `app`.
import { EditorView, minimalSetup } from 'codemirror'
import { yCollab } from 'y-codemirror.next'
import * as Y from 'yjs'
import { PearClient, indexedDbStore } from '../../src/client/core.js'
import { PearProvider } from '../../src/client/yjs/index.js'

export let provider

export function open({ did, url, token, name }, uri, options) {
  const fetchHandler = (path, init) =>
    fetch(url + path, { ...init, headers: { ...init.headers, authorization: `Bearer ${token}` } })
  const pear = new PearClient({ did, fetchHandler }, { store: indexedDbStore(), ...options })
  const doc = new Y.Doc()
  provider = new PearProvider(pear.replica(uri.split('/')[3]), uri, doc)
  provider.awareness.setLocalStateField('user', { name })
  return new EditorView({
    extensions: [minimalSetup, yCollab(doc.getText(), provider.awareness)],
    parent: document.body,
  }).state.doc.length
}
