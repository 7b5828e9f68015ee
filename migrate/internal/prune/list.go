// Package prune finds the files that handoffs have left on this host, and removes those that are proved to be of no
// more use. It needs no daemon.
package prune

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"handoff/internal/control"
	"handoff/internal/owned"
	"handoff/migrate/internal/local"
)

// List returns the disks that are still as their guests left them, and the files that arriving disks have displaced.
func List(host *local.Host) (all []control.Leftover) {
	for path, uuid := range host.LeftDisks().All() {
		record, _ := host.Guests().Load(uuid) // Without a record, the guest goes by its UUID.
		all = appendFile(all, control.Leftover{Path: path, UUID: uuid, Domain: cmp.Or(record.Name, uuid)})
	}
	for _, dir := range host.Settings().DiskDirectories {
		dir, _ = filepath.EvalSymlinks(dir) // One that does not exist has no files.
		_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
			if strings.Contains(filepath.Base(path), owned.AsideMark) {
				all = appendFile(all, control.Leftover{Path: path})
			}
			return nil
		})
	}
	slices.SortFunc(all, func(a, b control.Leftover) int { return cmp.Compare(a.Path, b.Path) })
	return slices.Compact(all)
}

// appendFile leaves out a device, since Handoff removes none.
func appendFile(all []control.Leftover, file control.Leftover) []control.Leftover {
	const blockSize = 512
	info, err := os.Lstat(file.Path)
	if err != nil || !info.Mode().IsRegular() {
		return all
	}
	file.Bytes = info.Sys().(*syscall.Stat_t).Blocks * blockSize
	return append(all, file)
}
