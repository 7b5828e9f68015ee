package storage

import (
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"strconv"

	"golang.org/x/sys/unix"
)

// An Owner is a file's owner and permissions, by name, as IDs differ between hosts.
type Owner struct {
	User  string      `json:"user"`
	Group string      `json:"group"`
	Mode  fs.FileMode `json:"mode"`
}

// OwnerOf returns who owns an image when no guest has it.
func OwnerOf(path string) (Owner, error) {
	stat, err := os.Stat(path)
	if err != nil {
		return Owner{}, err
	}
	uid, gid := system(stat).Uid, system(stat).Gid
	remembered := make([]byte, 64)
	if n, err := unix.Getxattr(path, "trusted.libvirt.security.dac", remembered); err == nil {
		_, _ = fmt.Sscanf(string(remembered[:n]), "+%d:+%d", &uid, &gid) // If this fails, the present owner stands.
	}
	owner := Owner{strconv.Itoa(int(uid)), strconv.Itoa(int(gid)), stat.Mode().Perm()}
	if found, err := user.LookupId(owner.User); err == nil {
		owner.User = found.Username
	}
	if found, err := user.LookupGroupId(owner.Group); err == nil {
		owner.Group = found.Name
	}
	return owner, nil
}

// apply falls back to root for a name that this host does not know.
func (o Owner) apply(file *os.File) error {
	if found, err := user.Lookup(o.User); err == nil {
		o.User = found.Uid
	}
	if found, err := user.LookupGroup(o.Group); err == nil {
		o.Group = found.Gid
	}
	uid, _ := strconv.Atoi(o.User)
	gid, _ := strconv.Atoi(o.Group)
	if err := file.Chown(uid, gid); err != nil {
		return err
	}
	return file.Chmod(o.Mode.Perm())
}
