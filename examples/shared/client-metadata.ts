import type { OAuthClientMetadataInput } from '@atproto/oauth-client-browser'

/** `url` is the app's page. On 127.0.0.1 a PDS takes all this from the id, and fetches nothing. */
export function clientMetadata(url: string, scope: string): OAuthClientMetadataInput {
  const page = new URL('./', url.replace(/\/?$/, '/')).href
  const isLocal = page.startsWith('http:')
  return {
    client_id: isLocal
      ? `http://localhost?${new URLSearchParams({ redirect_uri: page, scope })}`
      : `${page}client-metadata.json`,
    application_type: isLocal ? 'native' : 'web',
    redirect_uris: [page as `https://${string}`],
    scope,
    grant_types: ['authorization_code', 'refresh_token'],
    response_types: ['code'],
    token_endpoint_auth_method: 'none',
    dpop_bound_access_tokens: true,
  }
}
