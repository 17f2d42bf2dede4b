export default function deletionBegun(): string[] {
  return ['alter table account add column deletion_begun bigint not null default 0']
}
