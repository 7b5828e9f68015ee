package overlay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

// Files are a guest's disk, and its save image or "".
type Files struct{ Disk, Memory string }

// DefaultMode is strong, since an overlay is for where bytes cost more than time. TPAQ would save a few percent more,
// and take minutes to apply. So it only stands in where LZMA cannot use similar blocks.
func DefaultMode() reduce.Mode {
	if !reduce.HasLibLZMA() {
		return reduce.Mode{Delta: reduce.Similar, Codec: reduce.TPAQ, Level: 2}
	}
	return reduce.Mode{Delta: reduce.Similar, Codec: reduce.LZMA, Level: 7}
}

// decoders is how many cores can apply an overlay in TPAQ. Allowing only one would save 1% of the bytes.
const decoders = 4

// Create writes a new overlay at path.
func Create(ctx context.Context, path string, base storage.Base, guest Files, mode reduce.Mode) error {
	if storage.InUse(guest.Disk) {
		return fmt.Errorf("%s is in use; stop the guest first, with `virsh save` or `virsh shutdown`", guest.Disk)
	}
	diskUnchanged := storage.Watch(guest.Disk)
	memoryUnchanged := storage.Watch(guest.Memory)
	disk, err := storage.OpenImage(storage.Layer{Path: guest.Disk, Format: storage.Raw})
	if err != nil {
		return err
	}
	defer disk.Close()
	d := Description{
		Created:  time.Now().UTC().Truncate(time.Second),
		Mode:     mode.String(),
		Base:     base.Name,
		BaseDisk: base.Disk.ID,
		DiskSize: disk.Size(),
	}
	contents := []storage.Indexed{base.Disk}
	var memory *os.File
	if guest.Memory != "" {
		if memory, d.MemorySize, err = openSave(guest.Memory); err != nil {
			return err
		}
		defer memory.Close()
		if base.Memory != nil {
			contents = append(contents, *base.Memory)
			d.BaseMemory = base.Memory.ID
		}
	}
	out, err := newOutput(path)
	if err != nil {
		return err
	}
	defer out.close()
	a, closeArchive, err := archive(contents, filepath.Dir(path))
	if err != nil {
		return err
	}
	defer closeArchive()

	err = write(out, versionFor(mode), d, func(w io.Writer) error {
		tuning := reduce.Tuning{Mode: mode, SegmentSize: reduce.MaxSegment, Decoders: decoders}
		_, err := a.Pack(ctx, w, reduce.NewCores(runtime.GOMAXPROCS(0)), tuning, func(sink *reduce.Encoder) error {
			write := func(offset int64, data []byte) error { return sink.Write(diskSpace, offset, data) }
			err := disk.Scan(disk.Data(), write)
			if err != nil || memory == nil {
				return err
			}
			return describeSave(guest.Memory, qemu.CopySave(memory, memorySpace, sink))
		})
		return err
	})
	if err != nil {
		return err
	}
	if !diskUnchanged() || !memoryUnchanged() {
		return errors.New("the guest's files changed while they were read; stop the guest first")
	}
	return publish(out)
}

// openSave reads the file through once, so that a wrong one is refused before the long work.
func openSave(path string) (file *os.File, size int64, err error) {
	if file, err = os.Open(path); err != nil {
		return nil, 0, err
	}
	if err = describeSave(path, qemu.CopySave(file, memorySpace, reduce.Discard)); err == nil {
		size, err = file.Seek(0, io.SeekEnd)
	}
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		file.Close()
	}
	return file, size, err
}

func describeSave(path string, err error) error {
	if err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}
