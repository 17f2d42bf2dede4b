import type { ServerResponse } from 'node:http'
import { ValueType, metrics } from '@opentelemetry/api'

/** Counts and times calls. Like the PDS's own, these do nothing unless an exporter is set up. */
export function createRequestMeter(): (method: string, res: ServerResponse) => void {
  const meter = metrics.getMeter('pear-pds')
  const calls = meter.createCounter('pear.calls', {
    description: 'Calls to private-data methods',
    valueType: ValueType.INT,
  })
  const durations = meter.createHistogram('pear.call.duration', {
    description: 'Time from the start of a call to the end of its answer',
    unit: 'ms',
  })
  return (method, res) => {
    const start = performance.now()
    res.once('close', () => {
      const attributes = { method, status: res.statusCode }
      calls.add(1, attributes)
      durations.record(performance.now() - start, attributes)
    })
  }
}
