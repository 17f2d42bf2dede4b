import type { Dialect } from '../sql/dialect.js'

export default function cliqueNotices({ ddl: { text, clustered } }: Dialect): string[] {
  return [
    `create table clique_follower (owner ${text} not null, clique ${text} not null, origin ${text} not null,
      did ${text} not null, primary key (owner, clique, origin)) ${clustered}`,
    `create table clique_sharer (member ${text} not null, owner ${text} not null,
      primary key (member, owner)) ${clustered}`,
  ]
}
