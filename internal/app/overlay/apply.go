package overlay

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

// Apply writes new files from the overlay at path, and a base that is among the contents.
// It leaves the memory out if no file is named for it.
func Apply(ctx context.Context, path string, contents []storage.Indexed, guest Files) error {
	return open(path, func(info Info, segments io.Reader) error {
		if guest.Memory != "" && info.MemorySize == 0 {
			return errors.New("the overlay has no memory; leave out --memory")
		}
		base, err := findBase(info, contents)
		if err != nil {
			return err
		}
		var outputs []*output
		for _, path := range []string{guest.Disk, guest.Memory} {
			if path == "" {
				continue
			}
			out, err := newOutput(path)
			if err != nil {
				return err
			}
			defer out.close()
			outputs = append(outputs, out)
		}
		a, closeArchive, err := archive(base, filepath.Dir(guest.Disk))
		if err != nil {
			return err
		}
		defer closeArchive()

		memory := &boundedWriter{Writer: io.Discard, left: info.MemorySize}
		if guest.Memory != "" {
			memory.Writer = outputs[1]
		}
		s := sink{ctx, outputs[0].File, info.DiskSize, qemu.NewBuilder(memory)}
		err = a.Unpack(bufio.NewReader(segments), s)
		if errors.Is(err, reduce.ErrBaseChanged) {
			return fmt.Errorf("the base's file %s or its memory has changed since it was added; put the original back",
				base[0].Path)
		}
		if err != nil {
			return err
		}
		if err := s.memory.Flush(); err != nil {
			return err
		}
		if err := s.disk.Truncate(info.DiskSize); err != nil {
			return err
		}
		if memory.left != 0 {
			return errDamaged
		}
		return publish(outputs...)
	})
}

func findBase(info Info, contents []storage.Indexed) (base []storage.Indexed, err error) {
	for part, id := range []storage.ContentID{info.BaseDisk, info.BaseMemory} {
		if i := slices.IndexFunc(contents, func(c storage.Indexed) bool { return c.ID == id }); i >= 0 {
			base = append(base, contents[i])
		} else if part == 0 || id != "" {
			return nil, fmt.Errorf("it needs the %s of base %q, with ID %.12s, and no base here has that; "+
				"add it with `handoff base add`",
				[]string{"disk", "memory"}[part], info.Base, id)
		}
	}
	return base, nil
}

type boundedWriter struct {
	io.Writer
	left int64
}

func (w *boundedWriter) Write(data []byte) (int, error) {
	w.left -= int64(len(data))
	if w.left < 0 {
		return 0, errDamaged
	}
	return w.Writer.Write(data)
}

// A sink fills a new disk, which needs no zeroes written, and a save image.
type sink struct {
	ctx      context.Context
	disk     *os.File
	diskSize int64
	memory   *qemu.Builder
}

func (s sink) Write(space reduce.Space, offset int64, data []byte) error {
	if s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	if space == memorySpace {
		return s.memory.Write(offset, data)
	}
	if offset+int64(len(data)) >= s.diskSize+reduce.BlockSize {
		return errDamaged
	}
	_, err := s.disk.WriteAt(data, offset)
	return err
}

func (s sink) Zero(space reduce.Space, offset, length int64) error {
	if space == memorySpace {
		return s.memory.Zero(offset, length)
	}
	return nil
}

func (s sink) Opaque(_ reduce.Space, data []byte) error { return s.memory.Opaque(data) }

func (sink) Barrier(reduce.Space, reduce.Barrier) error { return errDamaged }
