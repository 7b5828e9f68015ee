#!/bin/sh
# write.sh VERSION COMMIT writes a release's fixtures into a directory here. It needs root and FUSE.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
# The records hold this path, and host_test.go replaces it.
root=/tmp/handoff-fixtures
mkdir "$root"
work=$(mktemp -d)
trap 'rm -rf "$work" "$root"' EXIT

git -C "$(git -C "$here" rev-parse --show-toplevel)" archive "$2" | tar -x -C "$work"
cp "$here/write_test.go" "$work/migrate/internal/presend"
(cd "$work" && go test -c -o write ./migrate/internal/presend)

mkdir "$here/$1"
OUT=$here/$1 unshare --mount "$work/write" -test.run TestWriteFixtures
