// Package catalog keeps this host's bases, and the indexes of the images that serve as bases by themselves.
package catalog

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/image"
	"handoff/storage/internal/index"
	"handoff/storage/internal/keylock"
	"handoff/storage/internal/stamp"
)

// A Catalog holds the indexes on this host: of the bases that an operator added,
// and of images that serve as bases by themselves.
type Catalog struct {
	dir string
	// watcher is nil unless FollowTouches was called.
	watcher *stamp.Watcher
	// busy has the records of the images that are being identified.
	busy keylock.Locks
}

// New returns the catalog in a state directory.
func New(stateDir string) *Catalog { return &Catalog{dir: stateDir} }

// FollowTouches spares reading an image again when only its times or its owner have changed.
// That lasts until ctx ends. It comes before any other use of the catalog.
func (c *Catalog) FollowTouches(ctx context.Context) (err error) {
	c.watcher, err = stamp.NewWatcher(ctx)
	return err
}

// renew stores an image's present stamps, if only its times or its owner have changed.
func (c *Catalog) renew(record string, found *foundImage) error {
	if c.watcher == nil || found.isCurrent() {
		return nil
	}
	stamps := slices.Clone(found.Stamps)
	for i, then := range stamps {
		if then.IsCurrent() {
			continue
		}
		now, isSame := c.watcher.Renew(then)
		if !isSame {
			return nil
		}
		stamps[i] = now
	}
	found.Stamps = stamps
	return durable.Save(record, *found)
}

// A foundImage is a backing file, or a file in an image directory.
type foundImage struct {
	index.Indexed
	Stamps []stamp.Stamp `json:"stamps"` // of its whole chain
}

func (foundImage) FormatVersion() int { return 1 }

func (f foundImage) isCurrent() bool {
	return !slices.ContainsFunc(f.Stamps, func(s stamp.Stamp) bool { return !s.IsCurrent() })
}

// Contents lists all that has an index, the named bases first.
func (c *Catalog) Contents() (contents []index.Indexed) {
	// A record that cannot be read is left out, which only means that more is sent.
	bases, _ := c.Bases()
	for _, base := range bases {
		contents = append(contents, base.Disk)
		if base.Memory != nil {
			contents = append(contents, *base.Memory)
		}
	}
	for _, found := range c.foundImages() {
		contents = append(contents, found.Indexed)
	}
	return contents
}

func (c *Catalog) imagesDir() string { return filepath.Join(c.dir, "images") }

// foundImages leaves out any record that cannot be read.
func (c *Catalog) foundImages() []foundImage {
	images, _ := durable.LoadAll[foundImage](filepath.Join(c.imagesDir(), "*.json"))
	return images
}

func (c *Catalog) recordOf(path string) string {
	return filepath.Join(c.imagesDir(), hostfile.NameFor(path)+".json")
}

// Identify returns the index of an image as it is now, building it if need be.
func (c *Catalog) Identify(ctx context.Context, layer image.Layer) (index.Indexed, error) {
	record := c.recordOf(layer.Path)
	unlock, err := c.busy.Lock(ctx, record)
	if err != nil {
		return index.Indexed{}, err
	}
	defer unlock()
	found, err := durable.Load[foundImage](record)
	if err == nil {
		err = c.renew(record, &found)
	}
	if err != nil || layer.Format != "" && layer.Format != found.Format || !found.isTrusted() {
		if found, err = c.indexImage(ctx, layer, record); err != nil {
			return index.Indexed{}, fmt.Errorf("index %s: %w", layer.Path, err)
		}
	}
	c.watch(found.Stamps)
	return found.Indexed, nil
}

func (c *Catalog) watch(stamps []stamp.Stamp) {
	if c.watcher == nil {
		return
	}
	for _, s := range stamps {
		c.watcher.Add(s)
	}
}

// isTrusted is false for a device, whose stamp does not follow its content.
func (f foundImage) isTrusted() bool {
	hasDevice := slices.ContainsFunc(f.Stamps, func(s stamp.Stamp) bool { return s.Size == 0 })
	return hostfile.Exists(f.Index) && f.isCurrent() && !hasDevice
}

func (c *Catalog) indexImage(ctx context.Context, layer image.Layer, record string) (found foundImage, err error) {
	chain, err := image.InspectChain(layer)
	if err != nil {
		return found, err
	}
	found.Layer = chain[0].Layer
	found.Index = record + "." + rand.Text() + ".index"
	for _, info := range chain {
		s, err := stamp.Of(info.Path)
		if err != nil {
			return found, err
		}
		found.Stamps = append(found.Stamps, s)
	}
	c.watch(found.Stamps) // Its times may change while it is read.
	if err := os.MkdirAll(filepath.Dir(record), 0o700); err != nil {
		return found, err
	}
	found.ID = c.linkIndex(ctx, found.Indexed)
	if found.ID == "" {
		found.ID, err = index.Build(ctx, found.Layer, found.Index)
	}
	if err == nil {
		err = durable.Save(record, found)
	}
	if err != nil {
		_ = c.removeFromImages(filepath.Base(found.Index)) // The next Refresh tries again.
	}
	return found, err
}

// linkIndex takes over an earlier index of this path, if the content is still the same.
// That is a few times quicker than building one, and libvirt often changes just the owner.
func (c *Catalog) linkIndex(ctx context.Context, found index.Indexed) index.ContentID {
	earlier := slices.DeleteFunc(c.Contents(), func(known index.Indexed) bool { return known.Layer != found.Layer })
	if len(earlier) == 0 {
		return ""
	}
	id, err := index.Build(ctx, found.Layer, "")
	for _, known := range earlier {
		if err == nil && known.ID == id && os.Link(known.Index, found.Index) == nil {
			return id
		}
	}
	return ""
}

// Refresh indexes these images where they are new or changed, and forgets the
// others once they change or go.
func (c *Catalog) Refresh(ctx context.Context, layers []image.Layer) (err error) {
	for _, layer := range layers {
		if stat, _ := os.Stat(layer.Path); stat != nil && stat.Mode().IsRegular() && stat.Size() > 0 {
			_, failure := c.Identify(ctx, layer)
			err = errors.Join(err, failure)
		}
	}
	// An index that is being built has no record yet, and would look abandoned.
	c.busy.IfIdle(func() { err = errors.Join(err, c.removeStale()) })
	return err
}

// removeStale empties the images' directory of all but the records and indexes that are current.
func (c *Catalog) removeStale() (err error) {
	keep := map[string]bool{}
	for _, found := range c.foundImages() {
		err = errors.Join(err, c.renew(c.recordOf(found.Path), &found))
		keep[filepath.Base(found.Index)] = found.isCurrent()
		keep[hostfile.NameFor(found.Path)+".json"] = found.isCurrent()
	}
	entries, _ := os.ReadDir(c.imagesDir())
	for _, entry := range entries {
		if !keep[entry.Name()] {
			err = errors.Join(err, c.removeFromImages(entry.Name()))
		}
	}
	return err
}

func (c *Catalog) removeFromImages(name string) error {
	return owned.Private(c.imagesDir()).Remove(name)
}
