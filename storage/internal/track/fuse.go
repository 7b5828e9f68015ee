package track

import (
	"errors"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"handoff/storage/internal/extent"
)

// trackedFile is a file system of one file, mounted on the image that it serves.
// Every change goes straight to the image, so the image is always what it would be without the mount.
// The kernel caches reads above it too, unless the file is opened with O_DIRECT.
type trackedFile struct {
	fuse.RawFileSystem
	cached int
	direct int // -1 where the image's file system has no O_DIRECT
	dirty  *dirtyMap
	locks  imageLocks

	lastHandle atomic.Uint64
}

func (f *trackedFile) descriptor(flags uint32) int {
	if flags&unix.O_DIRECT != 0 && f.direct >= 0 {
		return f.direct
	}
	return f.cached
}

func (f *trackedFile) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if in.Flags&unix.O_DIRECT != 0 && f.direct < 0 {
		return fuse.EINVAL
	}
	out.Fh = f.lastHandle.Add(1)
	// FOPEN_KEEP_CACHE is left out, so that each opening drops what is cached. ForgetCached relies on that.
	if in.Flags&unix.O_DIRECT != 0 {
		out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES
	}
	return fuse.OK
}

// aligned returns data itself if O_DIRECT can use it, or else a buffer as long.
func aligned(data []byte) []byte {
	misalignment := func(b []byte) int { return int(uintptr(unsafe.Pointer(unsafe.SliceData(b))) % extent.SectorSize) }
	if misalignment(data) == 0 {
		return data
	}
	buffer := make([]byte, len(data)+extent.SectorSize)
	return buffer[extent.SectorSize-misalignment(buffer):][:len(data)]
}

func (f *trackedFile) Read(_ <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	fd := f.descriptor(in.Flags)
	buffer = buffer[:in.Size]
	if fd == f.direct {
		buffer = aligned(buffer)
	}
	n, err := unix.Pread(fd, buffer, int64(in.Offset))
	if err != nil {
		return nil, fuse.ToStatus(err) // go-fuse would take any result for success
	}
	return fuse.ReadResultData(buffer[:n]), fuse.OK
}

// change marks the extent even if the change fails, as it may have been half made.
func (f *trackedFile) change(e extent.Extent, apply func() error) fuse.Status {
	if err := f.dirty.reserve(e.End()); err != nil {
		return fuse.ToStatus(err)
	}
	defer f.dirty.markWritten(e)
	return fuse.ToStatus(apply())
}

func (f *trackedFile) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	fd := f.descriptor(in.Flags)
	if fd == f.direct {
		if buffer := aligned(data); unsafe.SliceData(buffer) != unsafe.SliceData(data) {
			data = append(buffer[:0], data...)
		}
	}
	var n int
	status := f.change(extent.Of(int64(in.Offset), data), func() (err error) {
		if n, err = unix.Pwrite(fd, data, int64(in.Offset)); err == nil && in.Flags&unix.O_DSYNC != 0 {
			err = unix.Fsync(fd)
		}
		return err
	})
	return uint32(max(n, 0)), status
}

func (f *trackedFile) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return f.change(extent.Extent{Offset: int64(in.Offset), Length: int64(in.Length)}, func() error {
		return unix.Fallocate(f.cached, in.Mode, int64(in.Offset), int64(in.Length))
	})
}

func (f *trackedFile) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	const dataOnly = 1
	if in.FsyncFlags&dataOnly != 0 {
		return fuse.ToStatus(unix.Fdatasync(f.cached))
	}
	return fuse.ToStatus(unix.Fsync(f.cached))
}

func (f *trackedFile) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	offset, err := unix.Seek(f.cached, int64(in.Offset), int(in.Whence))
	out.Offset = uint64(offset)
	return fuse.ToStatus(err)
}

func (f *trackedFile) GetAttr(_ <-chan struct{}, _ *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	var stat syscall.Stat_t
	err := syscall.Fstat(f.cached, &stat)
	out.FromStat(&stat)
	return fuse.ToStatus(err)
}

func (f *trackedFile) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if size, ok := in.GetSize(); ok {
		if status := f.resize(int64(size)); !status.Ok() {
			return status
		}
	}
	var err error
	// An ID that is not being set reads as -1, which is also how chown takes it.
	uid, hasUID := in.GetUID()
	if gid, hasGID := in.GetGID(); hasUID || hasGID {
		err = unix.Fchown(f.cached, int(int32(uid)), int(int32(gid)))
	}
	if mode, ok := in.GetMode(); ok && err == nil {
		err = unix.Fchmod(f.cached, mode)
	}
	if modified, ok := in.GetMTime(); ok && err == nil {
		err = unix.Futimes(f.cached, []unix.Timeval{
			unix.NsecToTimeval(modified.UnixNano()), unix.NsecToTimeval(modified.UnixNano()),
		})
	}
	if err != nil {
		return fuse.ToStatus(err)
	}
	return f.GetAttr(cancel, nil, out)
}

// resize marks what is cut off, since it would come back as zeroes.
func (f *trackedFile) resize(size int64) fuse.Status {
	var stat unix.Stat_t
	if err := unix.Fstat(f.cached, &stat); err != nil {
		return fuse.ToStatus(err)
	}
	cutOff := extent.Extent{Offset: size, Length: max(0, stat.Size-size)}
	return f.change(cutOff, func() error { return unix.Ftruncate(f.cached, size) })
}

func (f *trackedFile) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	var stat syscall.Statfs_t
	err := syscall.Fstatfs(f.cached, &stat)
	out.FromStatfsT(&stat)
	return fuse.ToStatus(err)
}

// libvirt remembers an image's owner in its extended attributes.

func (f *trackedFile) GetXAttr(_ <-chan struct{}, _ *fuse.InHeader, name string, value []byte) (uint32, fuse.Status) {
	return sized(value, func(into []byte) (int, error) { return unix.Fgetxattr(f.cached, name, into) })
}

func (f *trackedFile) ListXAttr(_ <-chan struct{}, _ *fuse.InHeader, names []byte) (uint32, fuse.Status) {
	return sized(names, func(into []byte) (int, error) { return unix.Flistxattr(f.cached, into) })
}

// sized answers as go-fuse expects: with the size needed, where it does not fit.
func sized(buffer []byte, read func([]byte) (int, error)) (uint32, fuse.Status) {
	n, err := read(buffer)
	if errors.Is(err, unix.ERANGE) {
		n, _ = read(nil)
	}
	if n > len(buffer) {
		return uint32(n), fuse.ERANGE
	}
	return uint32(max(n, 0)), fuse.ToStatus(err)
}

func (f *trackedFile) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fuse.ToStatus(unix.Fsetxattr(f.cached, name, value, int(in.Flags)))
}

func (f *trackedFile) RemoveXAttr(_ <-chan struct{}, _ *fuse.InHeader, name string) fuse.Status {
	return fuse.ToStatus(unix.Fremovexattr(f.cached, name))
}
