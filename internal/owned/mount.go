package owned

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Unmount ends a mount of our own file system type, unless something has its file open.
// It reports whether there was such a mount.
func Unmount(path, fileSystemType string) (found bool, err error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != path, false })
	if err != nil {
		return false, err
	}
	ours := slices.IndexFunc(mounts, func(m *mountinfo.Info) bool { return m.FSType == fileSystemType })
	if ours < 0 {
		return false, nil
	}
	top := mounts[len(mounts)-1]
	if top.FSType != fileSystemType {
		return true, &LeftError{path, "another mount lies over Handoff's"}
	}
	device := unix.Mkdev(uint32(top.Major), uint32(top.Minor))
	if awaitClose(path, func(stat unix.Stat_t) bool { return stat.Dev == device }) != "" {
		return true, &LeftError{path, "another program has it open"}
	}
	// Force ends the server even if another QEMU's namespace has a copy of the mount.
	if err := unix.Unmount(path, unix.MNT_FORCE|unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); err != nil {
		return true, fmt.Errorf("unmount %s: %w", path, err)
	}
	return true, nil
}

// Cover hides a file or a directory on this host by a bind mount of an empty placeholder, which it makes.
// Whatever is then done to the path happens to the placeholder.
func Cover(path, placeholder string) error {
	if isCovered(path, placeholder) {
		return nil
	}
	stat, err := os.Stat(path)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(placeholder), 0o700); err != nil {
		return err
	}
	if stat.IsDir() {
		err = os.MkdirAll(placeholder, 0o700)
	} else {
		err = os.WriteFile(placeholder, nil, 0o600)
	}
	if err != nil {
		return err
	}
	if err := unix.Mount(placeholder, path, "", unix.MS_BIND, ""); err != nil {
		return fmt.Errorf("mount a placeholder on %s: %w", path, err)
	}
	return nil
}

// Uncover undoes Cover. It does nothing unless the path shows that very placeholder.
func Uncover(path, placeholder string) error {
	if !isCovered(path, placeholder) {
		return nil
	}
	if err := unix.Unmount(path, unix.MNT_DETACH); err != nil {
		return fmt.Errorf("unmount the placeholder on %s: %w", path, err)
	}
	return nil
}

func isCovered(path, placeholder string) bool {
	hidden, err := os.Stat(placeholder)
	if err != nil {
		return false
	}
	shown, err := os.Stat(path)
	return err == nil && os.SameFile(shown, hidden)
}
