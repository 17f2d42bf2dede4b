import { PearClient, accountName } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { ActionButton, ActionForm, HandleField } from '../actions.js'
import { downloadExport } from '../download.js'
import { explain } from '../errors.js'
import { signInElsewhere, signInHere } from '../session.js'

export function WelcomePage({ error }: { error?: Error }): JSX.Element {
  return (
    <main class="welcome">
      <section>
        <h1 class="brand">Pear</h1>
        <p>
          See the private data that apps keep for you on this server, and decide who can read it.
        </p>
        {location.hash.startsWith('#/join/') && (
          <p class="notice">You are invited to a clique. Sign in to see the invite.</p>
        )}
        <p>
          {' '}
          Signing in lets this page <strong>read, change and share all of your private data</strong>
          . It cannot post or change anything in public.
        </p>
        <p class="quiet">
          The next screen has no words for private data. It calls this “Perform actions on your
          behalf”.
        </p>
        {error && (
          <p class="error" role="alert">
            Signing in did not work: {explain(error)}
          </p>
        )}
        <ActionButton kind="primary" action={signInHere}>
          Sign in
        </ActionButton>
      </section>
      <section>
        <h2>Is your account on another server?</h2>
        <p>Sign in there, to manage the data that this server keeps for you or for your groups.</p>
        <ActionForm submit="Continue" action={(field) => signInElsewhere(field('handles'))}>
          <HandleField label="Your handle" required />
        </ActionForm>
      </section>
      <LeftBehind />
    </main>
  )
}

/** OAuth follows the DID to its new host, and refuses a deactivated account. A password still works here. */
function LeftBehind(): JSX.Element {
  const [needsCode, setNeedsCode] = useState(false)

  async function download(field: (name: string) => string, password: string): Promise<void> {
    const login = {
      identifier: accountName(field('account')),
      password,
      authFactorToken: field('code') || undefined,
    }
    const response = await fetch('/xrpc/com.atproto.server.createSession', {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(login),
    })
    const { did, accessJwt, refreshJwt, error, message } = await response.json()
    if (error === 'AuthFactorTokenRequired') setNeedsCode(true)
    if (!response.ok) throw new Error(message)
    const call = (token: string, path: string, init: RequestInit): Promise<Response> =>
      fetch(path, { ...init, headers: { ...init.headers, authorization: `Bearer ${token}` } })
    try {
      await downloadExport(
        new PearClient({ did, fetchHandler: (path, init) => call(accessJwt, path, init) }),
      )
    } finally {
      await call(refreshJwt, '/xrpc/com.atproto.server.deleteSession', { method: 'POST' })
    }
  }

  return (
    <section>
      <details>
        <summary>Moved to another server, or deactivated?</summary>
        <p>
          Your private data does not move by itself. Download it with the password that you had
          here, and load it on your new server with <code>pear-pds import</code>.
        </p>
        <ActionForm
          submit="Download my export"
          action={(field, data) => download(field, String(data.get('password')))}
        >
          <label>
            Email, DID or your handle here
            <input name="account" autocapitalize="none" autocomplete="username" required />
          </label>
          <label>
            Password
            <input name="password" type="password" autocomplete="current-password" required />
          </label>
          {needsCode && (
            <label>
              Code from your email
              <input name="code" autocomplete="one-time-code" required />
            </label>
          )}
        </ActionForm>
      </details>
    </section>
  )
}
