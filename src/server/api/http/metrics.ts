import type { ServerResponse } from 'node:http'
import {
  type BatchObservableCallback,
  type Counter,
  type Histogram,
  type Meter,
  type ObservableGauge,
  type UpDownCounter,
  ValueType,
} from '@opentelemetry/api'
import type { Method } from './method.js'

// What a write can be refused with, beyond the errors that the lexicons list.
const UNLISTED_ERRORS = ['InvalidRequest', 'InvalidSize', 'BlobTakendown', 'OutcomeUnknown']

/** Like the PDS's own, these do nothing unless an exporter is set up. */
export class Metrics {
  readonly sockets: UpDownCounter
  readonly #calls: Counter
  readonly #durations: Histogram
  readonly #refusals: Counter
  readonly #knownErrors: Set<string>

  constructor(
    private readonly meter: Meter,
    methods: Method[],
  ) {
    this.sockets = meter.createUpDownCounter('pear.sockets', {
      description: 'WebSockets that are open',
      valueType: ValueType.INT,
    })
    this.#calls = meter.createCounter('pear.calls', {
      description: 'Calls to private-data methods',
      valueType: ValueType.INT,
    })
    this.#durations = meter.createHistogram('pear.call.duration', {
      description: 'Time from the start of a call to the end of its answer',
      unit: 'ms',
    })
    this.#refusals = meter.createCounter('pear.push.refusals', {
      description: 'Writes that were refused inside a push, which itself answers 200',
      valueType: ValueType.INT,
    })
    this.#knownErrors = new Set([
      ...UNLISTED_ERRORS,
      ...methods.flatMap(({ schema }) => schema.errors ?? []),
    ])
  }

  /** `count` runs only when an exporter collects. Returns a way to stop. */
  observeHomes(
    count: () => Promise<{ state: string; homes: number; bytes: number }[]>,
  ): () => void {
    const gauge = (name: string, description: string): ObservableGauge =>
      this.meter.createObservableGauge(name, { description, valueType: ValueType.INT })
    const homes = gauge('pear.homes', 'Homes whose data is on this host')
    const bytes = gauge('pear.homes.bytes', 'What those homes store')
    const observe: BatchObservableCallback = async (result) => {
      for (const row of await count()) {
        result.observe(homes, row.homes, { state: row.state })
        result.observe(bytes, row.bytes, { state: row.state })
      }
    }
    this.meter.addBatchObservableCallback(observe, [homes, bytes])
    return () => this.meter.removeBatchObservableCallback(observe, [homes, bytes])
  }

  measure(method: string, res: ServerResponse): void {
    const start = performance.now()
    res.once('close', () => this.countCall(method, res.statusCode, start))
  }

  /** `start` is from `performance.now()`. */
  countCall(method: string, status: number, start: number): void {
    const attributes = { method, status }
    this.#calls.add(1, attributes)
    this.#durations.record(performance.now() - start, attributes)
  }

  /** Another host can answer with any name, and each new one would be a new time series. */
  countRefusal(error: string): void {
    this.#refusals.add(1, { error: this.#knownErrors.has(error) ? error : 'other' })
  }
}
