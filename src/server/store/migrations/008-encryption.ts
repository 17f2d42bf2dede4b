export default function encryption(): string[] {
  return [
    "alter table account add column data_key text not null default ''",
    "alter table blob add column seal text not null default ''",
  ]
}
