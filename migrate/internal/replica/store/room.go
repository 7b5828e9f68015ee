package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"handoff/storage"
)

// Replicas leave a twentieth of their file system free, and at most mostReserved, for the guests that run on it.
const mostReserved = 4 << 30

// ErrNoRoom follows the name of a directory.
var ErrNoRoom = errors.New("has no room for the replica")

// roomIn returns how much more replicas may take. It is negative if they are into the reserve.
func roomIn(dir string) (int64, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return 0, fmt.Errorf("look for room in %s: %w", dir, err)
	}
	return int64(stat.Bavail)*stat.Frsize - min(int64(stat.Blocks)*stat.Frsize/20, mostReserved), nil
}

func checkRoom(dir string, needed int64) error {
	room, err := roomIn(dir)
	if err != nil || room >= needed {
		return err
	}
	return fmt.Errorf("%s %w; free at least %s there", dir, ErrNoRoom, humanize.Bytes(uint64(needed-room)))
}

// A roomGuard looks for room once in a while as a layer is written.
type roomGuard struct {
	dir string
	// granted is how much may be written before the next look.
	granted int64
}

func (g *roomGuard) take(bytes int64) error {
	const cluster, atOnce = 64 << 10, 4 << 20
	if g.granted -= bytes + cluster; g.granted >= 0 {
		return nil
	}
	g.granted = atOnce
	return checkRoom(g.dir, atOnce+bytes)
}

// chooseDirectory returns the one of disk_directories that has the most room. It prefers those on the file system of a
// disk's path, since a move can give the replica that path without a copy.
func chooseDirectory(directories []string, diskPath string) (chosen string, err error) {
	isElsewhere := func(dir string) bool { return !filepath.IsAbs(diskPath) || fileSystemOf(dir) != fileSystemOf(diskPath) }
	if near := slices.DeleteFunc(slices.Clone(directories), isElsewhere); len(near) > 0 && !strings.HasPrefix(diskPath, "/dev/") {
		directories = near
	}
	var most int64
	for _, dir := range directories {
		room, err := roomIn(dir)
		if err == nil && !strings.HasPrefix(filepath.Clean(dir)+"/", "/dev/") && (chosen == "" || room > most) {
			chosen, most = dir, room
		}
	}
	if chosen == "" {
		return "", errors.New("none of its disk_directories is a directory for files, which a replica needs")
	}
	return filepath.Join(chosen, storage.ReplicaDirectory), nil
}
