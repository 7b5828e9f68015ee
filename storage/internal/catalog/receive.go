package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/image"
	"handoff/storage/internal/index"
)

// A Part is a base's disk or its memory, as a peer describes it.
type Part struct {
	ID        index.ContentID `json:"id"`
	Size      int64           `json:"size"`
	Allocated int64           `json:"allocated"`
}

var (
	filesOfPart = [...]partFiles{diskFiles, memoryFiles}
	validParts  = regexp.MustCompile(`^[0-9a-f]{64}([0-9a-f]{64})?$`)
)

// A Delivery is a base that a peer is sending. Each part is written in order, so a
// file's size says how far an earlier try came.
type Delivery struct {
	catalog *Catalog
	name    string
	parts   []Part
	dir     *os.File // locked
	files   []*os.File
}

// ErrHasBase means that the base which a peer offers is here already.
var ErrHasBase = errors.New("the base is there already")

// Receive begins a delivery, or resumes one. The name must be safe as a file name.
func (c *Catalog) Receive(name string, parts []Part) (d *Delivery, err error) {
	var ids index.ContentID
	var needed int64
	for _, part := range parts {
		ids += part.ID
		needed += part.Allocated
		if min(part.Size, part.Allocated) < 0 || max(part.Size, part.Allocated) > extent.MaxDiskSize {
			return nil, errors.New("the base is over the limit of 16 TiB")
		}
	}
	if !validParts.MatchString(string(ids)) || len(parts) > len(filesOfPart) {
		return nil, errors.New("the base's description is malformed")
	}
	if old, err := durable.Load[Base](filepath.Join(c.baseDir(name), "base.json")); err == nil {
		if old.Disk.ID+cmp.Or(old.Memory, &index.Indexed{}).ID == ids {
			return nil, ErrHasBase
		}
		return nil, fmt.Errorf("base %s exists with other content, and overlays may depend on it; "+
			"add this one under another name, and push that", name)
	}
	dir := c.baseDir(".push-" + hostfile.NameFor(string(ids)))
	free, _, err := hostfile.FreeSpace(dir)
	if err != nil {
		return nil, err
	}
	if free < needed-hostfile.AllocatedIn(dir) {
		return nil, fmt.Errorf("not enough space in %s: the base needs %d MiB", filepath.Dir(dir), needed>>20)
	}
	d = &Delivery{catalog: c, name: name, parts: parts}
	if err := d.open(dir); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Delivery) open(dir string) (err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	d.dir, err = durable.Lock(dir, unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return errors.New("this base is being pushed there already; try again when that has ended")
	} else if err != nil {
		return err
	}
	for i := range d.parts {
		file, err := os.OpenFile(filepath.Join(dir, filesOfPart[i].content), os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		d.files = append(d.files, file)
	}
	return os.Chtimes(dir, time.Time{}, time.Now())
}

// Received returns the offset from which each part is still to come.
func (d *Delivery) Received() (offsets []int64) {
	for _, file := range d.files {
		offsets = append(offsets, image.OfFile(file).Size()/blockSize*blockSize)
	}
	return offsets
}

// Write adds to a part.
func (d *Delivery) Write(part int, offset int64, data []byte) error {
	if part >= len(d.parts) || offset+int64(len(data)) > extent.RoundUp(d.parts[part].Size, blockSize) {
		return errors.New("data came for a place that the base does not have")
	}
	_, err := d.files[part].WriteAt(data, offset)
	return err
}

// Finish checks the parts against their IDs, and makes them a base.
func (d *Delivery) Finish(ctx context.Context) error {
	draft := d.dir.Name()
	home := d.catalog.baseDir(d.name)
	base := Base{Name: d.name}
	for i, part := range d.parts {
		if err := owned.Private(draft).Remove(filesOfPart[i].index); err != nil {
			return err
		}
		if err := d.files[i].Truncate(part.Size); err != nil {
			return err
		}
		if err := d.files[i].Sync(); err != nil {
			return err
		}
		content := image.Layer{Path: d.files[i].Name(), Format: image.Raw}
		indexed, err := filesOfPart[i].buildIndex(ctx, content, draft, home)
		if err != nil {
			return err
		}
		if indexed.ID != part.ID {
			mismatch := errors.New("what came is not the base that was added: its file has changed since, " +
				"or a crash spoilt an earlier try, which is now dropped")
			return errors.Join(mismatch, d.catalog.removeBaseDir(filepath.Base(draft)))
		}
		if i == 0 {
			base.Disk = indexed
		} else {
			base.Memory = &indexed
		}
	}
	if err := d.catalog.publish(draft, base); err != nil {
		return err
	}
	return owned.SyncDir(filepath.Dir(home))
}

// Close leaves what has come for the next try.
func (d *Delivery) Close() {
	for _, file := range append(d.files, d.dir) {
		file.Close()
	}
}

// SweepDeliveries removes the deliveries that nobody has resumed in time.
func (c *Catalog) SweepDeliveries(expiry time.Duration) {
	dirs, _ := filepath.Glob(c.baseDir(".push-*"))
	for _, dir := range dirs {
		if stat, err := os.Stat(dir); err == nil && time.Since(stat.ModTime()) > expiry {
			_ = c.removeBaseDir(filepath.Base(dir)) // The next sweep tries again.
		}
	}
}
