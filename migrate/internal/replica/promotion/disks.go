package promotion

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

// Each disk's image is a hard link to the replica's base. The guest runs on an overlay above links to the point's layers,
// until package overlays has merged those into the image.

// spareDirectory lies beside that of the replicas, and has the images that cannot have their own paths.
const spareDirectory = "handoff-promoted"

func (r *record) links() string { return filepath.Join(r.Directory, "promoted-"+r.ID) }

func (r *record) spare() string {
	return filepath.Join(filepath.Dir(r.Directory), spareDirectory, r.ID)
}

func isAbsent(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func (a *attempt) choosePaths() map[string]string {
	paths := map[string]string{}
	for _, disk := range a.found.Definition.Disks {
		if !slices.Contains(a.point.Targets, disk.Target) {
			continue
		}
		_, err := storage.Confine(disk.Path, a.host.Settings().DiskDirectories)
		isFree := isAbsent(disk.Path) && isAbsent(disk.Path+domxml.OverlaySuffix)
		paths[disk.Target] = ""
		if err == nil && isFree && !strings.HasPrefix(disk.Path, "/dev/") {
			paths[disk.Target] = disk.Path
		}
	}
	return paths
}

func (a *attempt) makeDisks(ctx context.Context, r *record) (overlays []ownership.Overlay, err error) {
	if err := store.MakeSearchable(r.links()); err != nil {
		return nil, err
	}
	a.choice.Disks = map[string]domxml.Images{}
	for _, target := range a.point.Targets {
		overlay, err := a.makeDisk(ctx, r, target)
		if err != nil {
			return nil, fmt.Errorf("disk %s: %w", target, err)
		}
		overlays = append(overlays, overlay)
	}
	return overlays, owned.SyncDir(r.links())
}

func (a *attempt) makeDisk(ctx context.Context, r *record, target string) (overlay ownership.Overlay, err error) {
	disk, err := a.point.LinkDisk(target, r.links())
	if err != nil {
		return overlay, err
	}
	path := r.Paths[target]
	if path == "" || disk.IsTemplateBeside || linkAt(disk.Base.Path, path) != nil {
		if path, err = r.linkAmongSpares(target, &disk); err != nil {
			return overlay, err
		}
		a.result.Warnings = append(a.result.Warnings, fmt.Sprintf("disk %s cannot have its own path here, and is %s", target, path))
	}
	if err := disk.CreateOverlay(path + domxml.OverlaySuffix); err != nil {
		return overlay, err
	}
	images := imagesOf(disk, path)
	if disk.Key != "" {
		if images.Secret, err = storeKey(ctx, r, disk.Key); err != nil {
			return overlay, err
		}
		a.result.Warnings = append(a.result.Warnings,
			fmt.Sprintf("disk %s has the replica's passphrase, which is libvirt's secret %s", target, images.Secret))
	}
	a.choice.Disks[target] = images
	overlay = ownership.Overlay{
		Image: path, Format: string(disk.Base.Format), Base: disk.Base.Path, Kept: r.Replica, IsEncrypted: disk.Key != "",
	}
	return overlay, owned.SyncDir(filepath.Dir(path))
}

// linkAt fails on another file system.
func linkAt(base, path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o711); err != nil {
		return err
	}
	if err := owned.SyncDir(filepath.Dir(dir)); err != nil {
		return err
	}
	return os.Link(base, path)
}

func (r *record) linkAmongSpares(target string, disk *store.LinkedDisk) (path string, err error) {
	if err := store.MakeSearchable(r.spare()); err != nil {
		return "", err
	}
	if disk.IsTemplateBeside {
		beside := filepath.Join(r.spare(), filepath.Base(disk.Template.Path))
		if err := os.Link(disk.Template.Path, beside); err != nil {
			return "", err
		}
		disk.Template.Path = beside
	}
	path = filepath.Join(r.spare(), target+"."+string(disk.Base.Format))
	return path, os.Link(disk.Base.Path, path)
}

func imagesOf(disk store.LinkedDisk, path string) (images domxml.Images) {
	add := func(path string, format storage.Format) {
		images.Chain = append(images.Chain, domxml.Source{Path: path, Format: string(format)})
	}
	add(path+domxml.OverlaySuffix, storage.QCOW2)
	for _, layer := range disk.Layers {
		add(layer, storage.QCOW2)
	}
	add(path, disk.Base.Format)
	if disk.Template != nil {
		add(disk.Template.Path, disk.Template.Format)
	}
	return images
}

// storeKey returns the UUID of libvirt's secret. That stays if the promotion is undone, and serves the next.
func storeKey(ctx context.Context, r *record, key storage.Key) (string, error) {
	passphrase, err := os.ReadFile(string(key))
	if err != nil {
		return "", err
	}
	purpose := "passphrase of replica " + r.Replica
	return virt.SecretFor(purpose), virt.WithConn(ctx, func(conn *virt.Conn) error { return conn.StoreSecret(purpose, passphrase) })
}

// removeDisks takes an image only if it is still a link to one of ours. No guest has written to its overlay.
func (r *record) removeDisks() error {
	links, _ := filepath.Glob(filepath.Join(r.links(), "*")) // There are none if it has not come so far.
	for _, path := range r.Paths {
		if path == "" || !slices.ContainsFunc(links, func(link string) bool { return storage.SameFile(link, path) }) {
			continue
		}
		for _, made := range []string{path + domxml.OverlaySuffix, path} {
			file, err := owned.Identify(made)
			if err == nil {
				err = file.Remove(made)
			}
			if err != nil && !owned.IsGone(err) {
				return err
			}
		}
	}
	for _, dir := range []string{r.spare(), r.links()} {
		if err := owned.Private(filepath.Dir(dir)).Remove(filepath.Base(dir)); err != nil {
			return err
		}
	}
	return nil
}
