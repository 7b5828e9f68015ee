package storage

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"strconv"

	"golang.org/x/sys/unix"

	"handoff/storage/internal/hostfile"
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
	uid, gid := hostfile.Stat(stat).Uid, hostfile.Stat(stat).Gid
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

// otherName is what other distributions call QEMU's user and group.
var otherName = map[string]string{"libvirt-qemu": "qemu", "qemu": "libvirt-qemu"}

// ids falls back to root for a name that this host does not know.
func (o Owner) ids() (uid, gid int, areKnown bool) {
	uid, isUserKnown := lookUpID(o.User, func(name string) string {
		if found, err := user.Lookup(name); err == nil {
			return found.Uid
		}
		return ""
	})
	gid, isGroupKnown := lookUpID(o.Group, func(name string) string {
		if found, err := user.LookupGroup(name); err == nil {
			return found.Gid
		}
		return ""
	})
	return uid, gid, isUserKnown && isGroupKnown
}

// lookUpID also takes a name that is a number.
func lookUpID(name string, lookUp func(name string) string) (id int, isKnown bool) {
	id, err := strconv.Atoi(cmp.Or(lookUp(name), lookUp(otherName[name]), name))
	return id, err == nil
}

func (o Owner) apply(file *os.File) error {
	uid, gid, _ := o.ids()
	if err := file.Chown(uid, gid); err != nil {
		return err
	}
	return file.Chmod(o.Mode.Perm())
}
