package track

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/hostfile"
)

// Each tracked disk has a directory under /run with these files. It is all that
// its server and the daemon share, so either can be of another release.
const (
	serverFile  = "server.json"
	dirtyFile   = "dirty" // locked for as long as the server lives
	summaryFile = "summary"
	baseFile    = "base" // names the base, once the map is complete
	// The mount was still in use when its guest stopped.
	abandonedFile = "abandoned"

	fuseType = "handoff"
)

// A serverRecord describes the FUSE server that was started for a disk.
type serverRecord struct {
	Domain     string `json:"domain"` // UUID
	Path       string `json:"path"`
	PID        int    `json:"pid"`
	Descriptor int    `json:"descriptor"` // of the image beneath the mount
}

func (serverRecord) FormatVersion() int { return 1 }

// ErrUntrackable marks a disk that is better left as a plain file.
var ErrUntrackable = errors.New("it cannot be tracked")

// ServeDisk runs a FUSE server. It calls mounted once the disk is
// tracked, and returns when the disk is released.
func (t *Tracker) ServeDisk(domain, path string, mounted func()) error {
	f := &trackedFile{RawFileSystem: fuse.NewDefaultRawFileSystem()}
	f.locks = imageLocks{descriptors: map[uint64]int{}, closing: map[uint64]chan struct{}{}}
	var err error
	if f.cached, err = unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return fmt.Errorf("open %s: %w", path, err)
	}
	if f.direct, err = unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_DIRECT, 0); err != nil {
		f.direct = -1
	}
	dir := t.diskDir(path)
	if f.dirty, err = createDirtyMap(dir); err != nil {
		return err
	}
	defer f.dirty.close()
	size, err := unix.Seek(f.cached, 0, unix.SEEK_END)
	if err == nil {
		err = f.dirty.reserve(max(size, 1))
	}
	if err == nil {
		err = durable.Save(filepath.Join(dir, serverFile), serverRecord{domain, path, os.Getpid(), f.cached})
	}
	if err != nil {
		return err
	}
	server, err := fuse.NewServer(f, path, &fuse.MountOptions{
		Name: fuseType, FsName: fuseType, DirectMountStrict: true,
		AllowOther: true, Options: []string{"default_permissions"},
		MaxWrite: extent.ChunkSize, MaxBackground: 64, DisableSplice: true,
		EnableLocks: true, EnableAcl: true,
		// Otherwise the kernel would ask for the file's attributes before each cached read.
		ExplicitDataCacheControl: true,
		// Without the first, io='native' would wait for each request. Without the second, the
		// kernel would ask for the file's capabilities before each cached write.
		ExtraCapabilities: fuse.CAP_ASYNC_DIO | fuse.CAP_HANDLE_KILLPRIV_V2,
	})
	if err != nil {
		return fmt.Errorf("mount FUSE on %s: %w", path, err)
	}
	mounted()
	server.Serve()
	return nil
}

// ForgetCached has the kernel drop what it has cached above the mount of a file that was written beneath it.
// Opening the file does that. It does no harm to one that is not tracked.
func ForgetCached(path string) error {
	file, err := hostfile.OpenDisk(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	return file.Close()
}

func createDirtyMap(dir string) (*dirtyMap, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, dirtyFile), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX); err != nil {
		return nil, err
	}
	dirty, err := mapDirty(file)
	if err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	if dirty.times, err = createWriteTimes(root); err != nil {
		return nil, err
	}
	return dirty, dirty.openSummary(root, os.O_CREATE|os.O_EXCL)
}

// Other hosts can write to a file on these, and the dirty map would not show it.
var networkFileSystems = []int64{
	unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC,
	unix.OCFS2_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC, 0x01161970, // GFS2
}

func checkTrackable(path string) error {
	file, err := hostfile.OpenDisk(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer file.Close()
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	var fileSystem unix.Statfs_t
	if err := unix.Fstatfs(int(file.Fd()), &fileSystem); err != nil {
		return err
	}
	switch {
	case !stat.Mode().IsRegular():
		return fmt.Errorf("%w: it is a block device", ErrUntrackable)
	case slices.Contains(networkFileSystems, int64(fileSystem.Type)): //nolint:unconvert // its size varies by CPU
		return fmt.Errorf("%w: it is on a shared or FUSE file system", ErrUntrackable)
	case owned.LockedByQEMU(file):
		// Our mount would hide that lock, which keeps two guests off one image.
		return fmt.Errorf("%w: another QEMU has it open", ErrUntrackable)
	}
	return nil
}
