package storage

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
)

// A Replacement puts a new image at a path, in steps that can be undone after a
// crash at any point. Journal it between Draft and Install.
type Replacement struct {
	Path string `json:"path"`
	// Draft is the new file's name until Install. Inode tells it from any other.
	Draft string `json:"draft,omitempty"`
	Inode uint64 `json:"inode,omitempty"`
	// Aside is where the file that was at Path waits, if there was one.
	Aside     string `json:"aside,omitempty"`
	KeepAside bool   `json:"keep_aside,omitempty"`
	// Directories were made for it, outermost first.
	Directories []string `json:"directories,omitempty"`
	// Device is set for a block device, which held only zeroes and is written in place.
	Device bool `json:"device,omitempty"`
}

// Draft makes an empty image like info beside its path. With keepOld, a file that
// is there now outlives Confirm, under another name.
func Draft(info Info, owner Owner, keepOld bool) (r Replacement, err error) {
	r = Replacement{Path: info.Path, KeepAside: keepOld, Device: IsDevice(info.Path)}
	if r.Device {
		return r, nil
	}
	dir, tag := filepath.Dir(info.Path), rand.Text()[:8]
	for missing := dir; ; missing = filepath.Dir(missing) {
		if _, err := os.Stat(missing); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		r.Directories = slices.Insert(r.Directories, 0, missing)
	}
	if _, err := os.Lstat(info.Path); err == nil {
		r.Aside = info.Path + ".before-handoff-" + tag
	}
	r.Draft = filepath.Join(dir, ".handoff-"+tag)
	if err = r.create(info, owner); err != nil {
		return r, errors.Join(fmt.Errorf("create %s: %w", info.Path, err), r.Undo())
	}
	return r, nil
}

func (r *Replacement) create(info Info, owner Owner) error {
	for _, dir := range r.Directories {
		// QEMU's user must get through, whatever our umask.
		if err := errors.Join(os.MkdirAll(dir, 0o755), os.Chmod(dir, 0o755), durable.SyncDir(filepath.Dir(dir))); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(r.Draft, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	r.Inode = system(stat).Ino
	return errors.Join(createEmpty(r.Draft, info), owner.apply(file), file.Sync())
}

// Install moves the old file aside and the new one in.
func (r Replacement) Install() error {
	if r.Device {
		return nil
	}
	if r.Aside != "" {
		if err := renameNoReplace(r.Path, r.Aside); err != nil {
			return err
		}
	}
	if err := renameNoReplace(r.Draft, r.Path); err != nil {
		return err
	}
	return durable.SyncDir(filepath.Dir(r.Path))
}

// Undo leaves things as they were before Draft. It can be repeated.
func (r Replacement) Undo() error {
	if r.Device {
		return wipe(r.Path)
	}
	if err := durable.Remove(r.Draft); err != nil {
		return err
	}
	if now, err := stampOf(r.Path); err == nil && now.Inode == r.Inode {
		if err := durable.Remove(r.Path); err != nil {
			return err
		}
	}
	if r.Aside != "" {
		// If something else has taken the path, the old file stays where it is.
		err := renameNoReplace(r.Aside, r.Path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrExist) {
			return err
		}
		return durable.SyncDir(filepath.Dir(r.Path))
	}
	for _, dir := range slices.Backward(r.Directories) {
		os.Remove(dir) // unless it has found another use
	}
	return nil
}

// Confirm gives up the old file. It can be repeated.
func (r Replacement) Confirm() error {
	if r.Aside == "" || r.KeepAside {
		return nil
	}
	return durable.Remove(r.Aside)
}

func renameNoReplace(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) { // as on NFS
		if err = unix.Link(from, to); err == nil {
			err = unix.Unlink(from)
		}
	}
	if err != nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	return nil
}

func wipe(device string) error {
	file, err := openDisk(device, os.O_RDWR)
	if err != nil {
		return err
	}
	defer file.Close()
	size := fileImage(file).Size()
	if unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, size) == nil {
		return nil
	}
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_ZERO_RANGE, 0, size)
}
