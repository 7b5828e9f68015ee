package storage

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
)

const (
	accessACL = "system.posix_acl_access"
	// libvirt gives this directory to the user as whom it runs QEMU.
	qemuHome = "/var/lib/libvirt/qemu"
)

// A Directory says who may use a directory on the path to an image.
type Directory struct {
	Owner
	// HasACL means that an ACL may let in users whom its mode does not.
	HasACL bool `json:"acl,omitempty"`
}

// publicDirectory is the model where there is no other. It lets any QEMU through.
var publicDirectory = Directory{
	Owner: Owner{User: strconv.Itoa(os.Geteuid()), Group: strconv.Itoa(os.Getegid()), Mode: 0o755},
}

// DirectoriesAbove describes the directories on a path, from the innermost outwards.
func DirectoriesAbove(path string) (directories []Directory, err error) {
	for dir := filepath.Dir(path); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		owner, err := OwnerOf(dir)
		if err != nil {
			return nil, err
		}
		stat, err := os.Stat(dir)
		if err != nil {
			return nil, err
		}
		owner.Mode |= stat.Mode() & (fs.ModeSticky | fs.ModeSetgid)
		_, err = unix.Getxattr(dir, accessACL, nil)
		hasACL := err == nil
		if hasACL {
			owner.Mode &^= 0o070 // These bits are the ACL's mask, and may be more than the group has.
		}
		directories = append(directories, Directory{owner, hasACL})
	}
	return directories, nil
}

// makeAt makes a directory that is as private as its model.
func (d Directory) makeAt(path string) (owned.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return owned.File{}, err
	}
	uid, gid, areKnown := d.ids()
	if err := os.Chown(path, uid, gid); err != nil {
		return owned.File{}, err
	}
	if err := os.Chmod(path, d.Mode); err != nil {
		return owned.File{}, err
	}
	// The ACL or the owner that let the source's QEMU in is missing here.
	if (d.HasACL || !areKnown) && d.Mode&0o001 == 0 {
		if err := letQEMUThrough(path, d.Mode); err != nil {
			return owned.File{}, err
		}
	}
	if err := owned.SyncDir(filepath.Dir(path)); err != nil {
		return owned.File{}, err
	}
	return owned.Identify(path)
}

// letQEMUThrough does what `setfacl -m u:qemu:x` does. Without ACLs it does `chmod o+x`.
func letQEMUThrough(dir string, mode fs.FileMode) error {
	home, err := os.Stat(qemuHome)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	acl, err := searchACL(mode, hostfile.Stat(home).Uid)
	if err != nil {
		return err
	}
	err = unix.Setxattr(dir, accessACL, acl, 0)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return os.Chmod(dir, mode|0o001)
	}
	return err
}

// searchACL is a mode with one more user who may search, as linux/posix_acl_xattr.h lays that out.
func searchACL(mode fs.FileMode, uid uint32) ([]byte, error) {
	const version, search = 2, 1
	const owner, user, group, mask, others = 0x01, 0x02, 0x04, 0x10, 0x20
	type entry struct {
		Tag, Permissions uint16
		ID               uint32
	}
	bits := uint16(mode.Perm())
	return binary.Append(binary.LittleEndian.AppendUint32(nil, version), binary.LittleEndian, []entry{
		{Tag: owner, Permissions: bits >> 6},
		{Tag: user, Permissions: search, ID: uid},
		{Tag: group, Permissions: bits >> 3 & 7},
		{Tag: mask, Permissions: bits>>3&7 | search},
		{Tag: others, Permissions: bits & 7},
	})
}
