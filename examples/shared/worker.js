// Keeps the app's own files, so that it opens with no network. The replicas keep the data.
// The build fills this in. A new build is a new worker, with a cache of its own.
// prettier-ignore
const BUILD = {/* build */}
const CACHE = `app ${registration.scope} ${BUILD.version}`

addEventListener('install', (event) => {
  const fresh = BUILD.files.map((file) => new Request(file, { cache: 'reload' }))
  event.waitUntil(caches.open(CACHE).then((cache) => cache.addAll(fresh)))
  // The next reload then shows the new build, even if other tabs stay open.
  skipWaiting()
})

addEventListener('activate', (event) => {
  const isOld = (name) => name.startsWith(`app ${registration.scope} `) && name !== CACHE
  const dropOld = (names) => Promise.all(names.filter(isOld).map((name) => caches.delete(name)))
  event.waitUntil(caches.keys().then(dropOld))
})

addEventListener('fetch', (event) => {
  if (!event.request.url.startsWith(registration.scope)) return
  const kept = caches.match(event.request, {
    cacheName: CACHE,
    ignoreSearch: true,
    ignoreVary: true,
  })
  event.respondWith(kept.then((response) => response ?? fetch(event.request)))
})
