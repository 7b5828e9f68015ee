package storage

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"handoff/internal/durable"
	"handoff/internal/owned"
)

// A Catalog holds the indexes on this host: of the bases that an operator added,
// and of images that serve as bases by themselves.
type Catalog struct {
	dir string
	// touches is nil unless FollowTouches was called.
	touches *touchWatch

	mu   sync.Mutex
	busy map[string]chan struct{} // each closed by whoever made it
}

// NewCatalog returns the catalog in a state directory.
func NewCatalog(stateDir string) *Catalog {
	return &Catalog{dir: stateDir, busy: map[string]chan struct{}{}}
}

// FollowTouches spares reading an image again when only its times or its owner have changed.
// That lasts until ctx ends. It comes before any other use of the catalog.
func (c *Catalog) FollowTouches(ctx context.Context) (err error) {
	c.touches, err = startTouchWatch(ctx)
	return err
}

// renew stores an image's present stamps, if it has only been touched.
func (c *Catalog) renew(record string, image *foundImage) error {
	if c.touches == nil || image.current() {
		return nil
	}
	stamps := slices.Clone(image.Stamps)
	for i, then := range stamps {
		if then.holds() {
			continue
		}
		now, isSame := c.touches.renew(then)
		if !isSame {
			return nil
		}
		stamps[i] = now
	}
	image.Stamps = stamps
	return durable.Save(record, *image)
}

// Indexed is a disk, or a file of memory pages, that has an index.
type Indexed struct {
	Layer
	ID    ContentID `json:"id"`
	Index string    `json:"index"`
}

// Open maps the index.
func (i Indexed) Open() (*Index, error) { return openIndex(i.Index, i.Layer) }

// A foundImage is a backing file, or a file in an image directory.
type foundImage struct {
	Indexed
	Stamps []stamp `json:"stamps"` // of its whole chain
}

func (foundImage) FormatVersion() int { return 1 }

func (f foundImage) current() bool {
	return !slices.ContainsFunc(f.Stamps, func(s stamp) bool { return !s.holds() })
}

// Contents lists all that has an index, the named bases first.
func (c *Catalog) Contents() (contents []Indexed) {
	// What cannot be read costs bytes, and nothing else.
	bases, _ := c.Bases()
	for _, base := range bases {
		contents = append(contents, base.Disk)
		if base.Memory != nil {
			contents = append(contents, *base.Memory)
		}
	}
	images, _ := durable.LoadAll[foundImage](filepath.Join(c.dir, "images", "*.json"))
	for _, image := range images {
		contents = append(contents, image.Indexed)
	}
	return contents
}

func (c *Catalog) recordOf(path string) string {
	return filepath.Join(c.dir, "images", fileName(path)+".json")
}

// Identify returns the index of an image as it is now, building it if need be.
func (c *Catalog) Identify(ctx context.Context, layer Layer) (Indexed, error) {
	record := c.recordOf(layer.Path)
	release, err := c.claim(ctx, record)
	if err != nil {
		return Indexed{}, err
	}
	defer release()
	image, err := durable.Load[foundImage](record)
	if err == nil {
		err = c.renew(record, &image)
	}
	if err != nil || layer.Format != "" && layer.Format != image.Format || !image.trusted() {
		if image, err = c.indexImage(ctx, layer, record); err != nil {
			return Indexed{}, fmt.Errorf("index %s: %w", layer.Path, err)
		}
	}
	c.watch(image.Stamps)
	return image.Indexed, nil
}

func (c *Catalog) watch(stamps []stamp) {
	if c.touches == nil {
		return
	}
	for _, s := range stamps {
		c.touches.vouch(s)
	}
}

// claim waits until nobody else works on a record.
func (c *Catalog) claim(ctx context.Context, record string) (release func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for other := c.busy[record]; other != nil; other = c.busy[record] {
		c.mu.Unlock()
		select {
		case <-other:
		case <-ctx.Done():
		}
		c.mu.Lock()
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
	}
	c.busy[record] = make(chan struct{})
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(c.busy[record])
		delete(c.busy, record)
	}, nil
}

// trusted is false for a device, whose stamp does not follow its content.
func (f foundImage) trusted() bool {
	_, err := os.Stat(f.Index)
	return err == nil && f.current() && !slices.ContainsFunc(f.Stamps, func(s stamp) bool { return s.Size == 0 })
}

func (c *Catalog) indexImage(ctx context.Context, layer Layer, record string) (image foundImage, err error) {
	chain, err := InspectChain(layer)
	if err != nil {
		return image, err
	}
	image.Layer = chain[0].Layer
	image.Index = record + "." + rand.Text() + ".index"
	for _, info := range chain {
		s, err := stampOf(info.Path)
		if err != nil {
			return image, err
		}
		image.Stamps = append(image.Stamps, s)
	}
	c.watch(image.Stamps) // It may be touched while it is read.
	if err := os.MkdirAll(filepath.Dir(record), 0o700); err != nil {
		return image, err
	}
	image.ID = c.linkIndex(ctx, image.Indexed)
	if image.ID == "" {
		image.ID, err = buildIndex(ctx, image.Layer, image.Index)
	}
	if err == nil {
		err = durable.Save(record, image)
	}
	if err != nil {
		_ = c.removeFromImages(filepath.Base(image.Index)) // The next Refresh tries again.
	}
	return image, err
}

// linkIndex takes over an earlier index of this path, if the content is still the same.
// That is a few times quicker than building one, and libvirt often changes just the owner.
func (c *Catalog) linkIndex(ctx context.Context, image Indexed) ContentID {
	earlier := slices.DeleteFunc(c.Contents(), func(known Indexed) bool { return known.Layer != image.Layer })
	if len(earlier) == 0 {
		return ""
	}
	id, err := buildIndex(ctx, image.Layer, "")
	for _, known := range earlier {
		if err == nil && known.ID == id && os.Link(known.Index, image.Index) == nil {
			return id
		}
	}
	return ""
}

// Refresh indexes these images where they are new or changed, and forgets the
// others once they change or go.
func (c *Catalog) Refresh(ctx context.Context, layers []Layer) (err error) {
	for _, layer := range layers {
		if stat, _ := os.Stat(layer.Path); stat != nil && stat.Mode().IsRegular() && stat.Size() > 0 {
			_, failure := c.Identify(ctx, layer)
			err = errors.Join(err, failure)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.busy) > 0 { // an index that is being built would look abandoned
		return err
	}
	keep := map[string]bool{}
	images, _ := durable.LoadAll[foundImage](filepath.Join(c.dir, "images", "*.json"))
	for _, image := range images {
		err = errors.Join(err, c.renew(c.recordOf(image.Path), &image))
		keep[filepath.Base(image.Index)] = image.current()
		keep[fileName(image.Path)+".json"] = image.current()
	}
	entries, _ := os.ReadDir(filepath.Join(c.dir, "images"))
	for _, entry := range entries {
		if !keep[entry.Name()] {
			err = errors.Join(err, c.removeFromImages(entry.Name()))
		}
	}
	return err
}

func (c *Catalog) removeFromImages(name string) error {
	return owned.Private(filepath.Join(c.dir, "images")).Remove(name)
}
