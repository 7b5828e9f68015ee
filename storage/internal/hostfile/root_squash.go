package hostfile

import (
	"errors"
	"io/fs"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// AsOwnerOf calls do, and if root is refused, calls it again as the owner of a path. By
// default an NFS server treats root as nobody.
func AsOwnerOf(path string, do func() error) error {
	err := do()
	if !errors.Is(err, fs.ErrPermission) || os.Geteuid() != 0 {
		return err
	}
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return err
	}
	result := make(chan error)
	go func() {
		// These IDs belong to the thread. It is never unlocked, so it ends with this goroutine.
		runtime.LockOSThread()
		_ = unix.Setfsgid(int(stat.Gid)) // If these fail, do is refused again.
		_ = unix.Setfsuid(int(stat.Uid))
		result <- do()
	}()
	return <-result
}
