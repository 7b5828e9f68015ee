#!/bin/sh
# Writes the fixtures of a commit into a directory of that name, here. It needs root and FUSE.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

git -C "$(git -C "$here" rev-parse --show-toplevel)" archive "$1" | tar -x -C "$work"
cp "$here/write_test.go" "$work/migrate"
(cd "$work" && go build -o handoff ./cmd/handoff && go test -c -o write ./migrate)

mkdir "$here/$1"
OUT=$here/$1 HANDOFF=$work/handoff unshare --mount --pid --fork --mount-proc sh -ec '
	mount -t tmpfs tmpfs /var/lib
	mount -t tmpfs tmpfs /run
	"$0" -test.run TestWriteFixtures' "$work/write"
