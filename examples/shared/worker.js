// Keeps the app's own files, so that it opens with no network. The replica keeps the data.
const FILES = ['./', 'app.js', 'style.css']

const keep = () => caches.open('app').then((cache) => cache.addAll(FILES))

addEventListener('install', (event) => event.waitUntil(keep()))

addEventListener('fetch', (event) => {
  if (new URL(event.request.url).origin !== location.origin) return
  // A new version shows from the next visit.
  if (event.request.mode === 'navigate') event.waitUntil(keep().catch(() => {}))
  event.respondWith(caches.match(event.request).then((kept) => kept ?? fetch(event.request)))
})
