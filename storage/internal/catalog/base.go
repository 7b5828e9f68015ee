package catalog

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/reduce"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/image"
	"handoff/storage/internal/index"
)

const blockSize = reduce.BlockSize

// A Base is a disk, and perhaps its memory, that guests have much in common with.
type Base struct {
	Name   string         `json:"name"`
	Disk   index.Indexed  `json:"disk"`
	Memory *index.Indexed `json:"memory,omitempty"`
}

// FormatVersion implements durable.Versioned.
func (Base) FormatVersion() int { return 1 }

// A BaseSource is what to make a base of.
type BaseSource struct {
	Disk image.Layer
	// CopyDisk is for a disk that will change. Otherwise the base uses it in place.
	CopyDisk bool
	// Memory, if not nil, writes the pages of the base's memory.
	Memory func(reduce.Sink) error
}

func (c *Catalog) baseDir(name string) string { return filepath.Join(c.dir, "bases", name) }

// removeBaseDir removes a base, or a draft of one.
func (c *Catalog) removeBaseDir(name string) error { return owned.Private(c.baseDir("")).Remove(name) }

// Bases lists the named bases.
func (c *Catalog) Bases() ([]Base, error) {
	return durable.LoadAll[Base](filepath.Join(c.baseDir("[^.]*"), "base.json"))
}

// AddBase indexes a new base. If it fails, nothing has changed. The name must be
// safe as a file name.
func (c *Catalog) AddBase(ctx context.Context, name string, source BaseSource) (Base, error) {
	home := c.baseDir(name)
	if hostfile.Exists(home) {
		return Base{}, fmt.Errorf("base %s exists, and overlays may depend on it; give the new one another name", name)
	}
	disk, err := image.Inspect(source.Disk)
	if err != nil {
		return Base{}, err
	}
	if err := os.MkdirAll(filepath.Dir(home), 0o700); err != nil {
		return Base{}, err
	}
	// A try that was killed may have left gigabytes. If removing them fails, the daemon says so at its next start.
	_ = durable.RemoveDrafts(owned.Private(filepath.Dir(home)))
	lock, err := durable.DraftDir(filepath.Dir(home))
	if err != nil {
		return Base{}, err
	}
	defer lock.Close()
	draft := lock.Name()
	defer func() { _ = c.removeBaseDir(filepath.Base(draft)) }() // After a success it has gone already.

	base := Base{Name: name}
	if source.Memory != nil {
		pages := image.Layer{Path: filepath.Join(draft, memoryFiles.content), Format: image.Raw}
		if err := writePages(pages.Path, source.Memory); err != nil {
			return Base{}, err
		}
		memory, err := memoryFiles.buildIndex(ctx, pages, draft, home)
		if err != nil {
			return Base{}, err
		}
		base.Memory = &memory
	}
	if source.CopyDisk {
		copied := image.Layer{Path: filepath.Join(draft, diskFiles.content), Format: image.Raw}
		if err := image.CopyAsRaw(ctx, disk.Layer, copied.Path); err != nil {
			return Base{}, err
		}
		disk.Layer = copied
	}
	if base.Disk, err = diskFiles.buildIndex(ctx, disk.Layer, draft, home); err != nil {
		return Base{}, err
	}
	return base, c.publish(draft, base)
}

// partFiles are the names that a base's disk, or its memory, has in the base's directory.
type partFiles struct{ content, index string }

var (
	diskFiles   = partFiles{"disk.img", "disk.index"}
	memoryFiles = partFiles{"memory.pages", "memory.index"}
)

// buildIndex writes the index into a base's draft. Its result has the paths after the rename to home.
func (f partFiles) buildIndex(ctx context.Context, content image.Layer, draft, home string) (index.Indexed, error) {
	id, err := index.Build(ctx, content, filepath.Join(draft, f.index))
	if filepath.Dir(content.Path) == draft {
		content.Path = filepath.Join(home, f.content)
	}
	return index.Indexed{Layer: content, ID: id, Index: filepath.Join(home, f.index)}, err
}

// publish turns a draft into a base.
func (c *Catalog) publish(draft string, base Base) error {
	if err := durable.Save(filepath.Join(draft, "base.json"), base); err != nil {
		return err
	}
	return owned.Private(c.baseDir("")).Rename(filepath.Base(draft), base.Name)
}

// Check reads a base's indexes, and a sample of its blocks.
func (b Base) Check() error {
	const sampleEvery = 64
	for _, content := range []*index.Indexed{&b.Disk, b.Memory} {
		if content == nil {
			continue
		}
		x, err := content.Open()
		if err != nil {
			return err
		}
		defer x.Close()
		if err := index.CheckDigests(x); err != nil {
			return fmt.Errorf("open %s: %w", content.Index, err)
		}
		block := make([]byte, blockSize)
		for number := range index.Sample(x, sampleEvery) {
			if x.Read(number, block, make([]reduce.Digest, 1)) != nil {
				return fmt.Errorf("%s has changed or gone since it was added", content.Path)
			}
		}
	}
	return nil
}

// RemoveBase removes what AddBase made, and never the operator's own files.
func (c *Catalog) RemoveBase(name string) error {
	if _, err := os.Stat(c.baseDir(name)); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no base %s; `handoff base list` shows those there are", name)
	}
	return c.removeBaseDir(name)
}

// pageCollector keeps a page of the guest's main memory at its address, where a delta
// looks for it. The pages of other RAM blocks have far higher addresses, and follow.
type pageCollector struct {
	reduce.Sink // takes all but the pages
	file        *os.File
	end         int64
}

const maxMainMemory = 4 << 40

func writePages(path string, produce func(reduce.Sink) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	err = produce(&pageCollector{Sink: reduce.Discard, file: file})
	if err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

func (c *pageCollector) Write(_ reduce.Space, address int64, pages []byte) error {
	if address > maxMainMemory {
		address = c.end
	}
	c.end = max(c.end, address+int64(len(pages)))
	_, err := c.file.WriteAt(pages, address)
	return err
}
