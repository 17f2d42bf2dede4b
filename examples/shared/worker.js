// Keeps the app's own files, so that it opens with no network. The replicas keep the data.
// The build fills this in. The names hold hashes, so a new build is a new worker, with a cache of its own.
// prettier-ignore
const FILES = [/* files */]
const CACHE = `app ${registration.scope} ${FILES}`

addEventListener('install', (event) => {
  const fresh = FILES.map((file) => new Request(file, { cache: 'reload' }))
  event.waitUntil(caches.open(CACHE).then((cache) => cache.addAll(fresh)))
})

// Once the last tab of the earlier build has closed.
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
