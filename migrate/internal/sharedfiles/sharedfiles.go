// Package sharedfiles protects the files that a discarded copy shares with the source's guest.
//
// When an incoming migration fails, libvirt spares what the copy shares with the source. But a held copy has finished
// its migration, so libvirt ends it like any other domain: it gives the disks to root and deletes the TPM's state,
// under the guest that runs on at the source. libvirt has no flag against that, so for that moment we bind-mount an
// empty placeholder over each of those files.
package sharedfiles

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
)

// A File was there before the handoff, and the copy uses it in place.
type File struct {
	Path     string     `json:"path"`
	Identity owned.File `json:"identity"`
	IsDir    bool       `json:"directory,omitempty"`
	UID      uint32     `json:"uid"`
	GID      uint32     `json:"gid"`
	Label    string     `json:"selinux_label,omitempty"`
	// Users is libvirt's count of the domains that it has labelled the file for.
	Users string `json:"users,omitempty"`
}

const (
	labelAttribute = "security.selinux"
	usersAttribute = "trusted.libvirt.security.ref_dac"
)

// Describe reports false for what is not there, and for a device, whose node each
// host has for itself.
func Describe(path string) (file File, ok bool) {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return file, false
	}
	var stat unix.Stat_t
	identity, err := owned.Identify(path)
	if err != nil || unix.Stat(path, &stat) != nil {
		return file, false
	}
	kind := stat.Mode & unix.S_IFMT
	return File{
		Path: path, Identity: identity, IsDir: kind == unix.S_IFDIR, UID: stat.Uid, GID: stat.Gid,
		Label: attribute(path, labelAttribute), Users: attribute(path, usersAttribute),
	}, kind == unix.S_IFDIR || kind == unix.S_IFREG
}

// attribute returns "" for one that the file lacks.
func attribute(path, name string) string {
	value := make([]byte, 1024)
	size, err := unix.Getxattr(path, name, value)
	if err != nil {
		return ""
	}
	return string(value[:size])
}

// needsPlaceholder is false for a file whose count of users libvirt has raised for the copy. libvirt then only lowers
// that count again, and leaves the owner alone.
func (f File) needsPlaceholder() bool {
	return f.Identity.IsAt(f.Path) && (f.IsDir || attribute(f.Path, usersAttribute) == f.Users)
}

// RestoreOwner is for a copy that ended by itself, with no placeholder mounted.
func (f File) RestoreOwner() error {
	now, found := Describe(f.Path)
	if !found || !f.Identity.IsAt(f.Path) {
		return nil
	}
	if now.UID != f.UID || now.GID != f.GID {
		if err := os.Lchown(f.Path, int(f.UID), int(f.GID)); err != nil {
			return fmt.Errorf("give a shared file back to its owner: %w", err)
		}
	}
	if f.Label != "" && now.Label != f.Label {
		if err := unix.Lsetxattr(f.Path, labelAttribute, []byte(f.Label), 0); err != nil {
			return fmt.Errorf("give %s its SELinux label back: %w", f.Path, err)
		}
	}
	return nil
}

// Placeholders stand in for one handoff's shared files. Their names follow from the journal, so that a daemon that
// restarts can unmount them.
type Placeholders struct {
	parent, handoff string
	files           []File
}

// NewPlaceholders returns those of a handoff, which lie in the state directory.
func NewPlaceholders(stateDir, handoff string, files []File) Placeholders {
	return Placeholders{filepath.Join(stateDir, "decoys"), handoff, files}
}

func (p Placeholders) path(index int) string {
	return filepath.Join(p.parent, p.handoff, strconv.Itoa(index))
}

// Mount covers the files that libvirt would harm.
func (p Placeholders) Mount() error {
	for i, file := range p.files {
		if !file.needsPlaceholder() {
			continue
		}
		if err := owned.Cover(file.Path, p.path(i)); err != nil {
			return err
		}
	}
	return nil
}

// Remove unmounts and deletes the placeholders. It can be repeated.
func (p Placeholders) Remove() (err error) {
	for i, file := range p.files {
		err = errors.Join(err, owned.Uncover(file.Path, p.path(i)))
	}
	if err != nil {
		return err
	}
	return owned.Private(p.parent).Remove(p.handoff)
}
