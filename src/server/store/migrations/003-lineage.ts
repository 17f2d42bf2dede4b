export default function lineage(): string[] {
  return [
    ...['origin', 'clock', 'untraced_until'].map(
      (column) => `alter table account add column ${column} bigint not null default 0`,
    ),
    "alter table account add column seen text not null default '[]'",
    `update account set untraced_until = ${Date.now() * 1000}`,
    ...['record', 'entry', 'clique', 'member', 'mute'].map(
      (table) => `alter table ${table} add column stamp text not null default ''`,
    ),
    "alter table clique add column made_by text not null default ''",
  ]
}
