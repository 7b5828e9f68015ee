package stored

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"

	"handoff/reduce"
	"handoff/storage"
)

// Both tracked disks began with one block that differs from the base, and had another written.
var (
	differed = storage.Extent{Offset: 1 * reduce.BlockSize, Length: reduce.BlockSize}
	written  = storage.Extent{Offset: 3 * reduce.BlockSize, Length: reduce.BlockSize}
)

func (h host) serverDir(image string) string {
	return filepath.Join(h.run, "disks", hashOf(h.image(image)))
}

// standInForServer does what shows that a FUSE server lives, since mounting needs root: this
// process locks the dirty map, holds the image open, and puts itself in the server's record.
func standInForServer(t *testing.T, dir, imagePath string) {
	t.Helper()
	image, err := os.Open(imagePath)
	must(t, err)
	t.Cleanup(func() { image.Close() })
	dirty, err := os.Open(dir + "/dirty")
	must(t, err)
	t.Cleanup(func() { dirty.Close() })
	must(t, syscall.Flock(int(dirty.Fd()), syscall.LOCK_EX))

	process := fmt.Sprintf(`"pid": %d, "descriptor": %d`, os.Getpid(), image.Fd())
	record := string(read(t, dir+"/server.json"))
	stored := regexp.MustCompile(`"pid": \d+,\s+"descriptor": \d+`)
	write(t, dir+"/server.json", stored.ReplaceAllString(record, process))
}

func expectDifference(t *testing.T, disk *storage.TrackedDisk) {
	t.Helper()
	base, differs, err := disk.StartChanges()
	must(t, err)
	expect(t, "base", base, identifyAnew(t, "abcd").ID)
	expect(t, "difference from the base", slices.Collect(differs), []storage.Extent{differed, written})
}

func TestTrackedMarks(t *testing.T) { onEachRelease(t, testTrackedMarks) }

func testTrackedMarks(t *testing.T, h host) {
	tracker := storage.NewTracker(h.state, h.run)
	domains, err := tracker.Domains()
	must(t, err)
	expect(t, "domains", domains,
		[]storage.TrackedDomain{{UUID: uuid + "1", Name: "stopped"}, {UUID: uuid + "2", Name: "running"}})
	expect(t, "tracks", tracker.Tracks(uuid+"1"), true)
}

func TestServersRecordAndDirtyMap(t *testing.T) { onEachRelease(t, testServersRecordAndDirtyMap) }

func testServersRecordAndDirtyMap(t *testing.T, h host) {
	path := h.image("running.img")
	standInForServer(t, h.serverDir("running.img"), path)
	tracker := storage.NewTracker(h.state, h.run)
	expect(t, "the guest's disks", tracker.Paths(uuid+"2"), []string{path})
	disk, err := tracker.Open(path)
	must(t, err)
	defer disk.Close()

	content := make([]byte, 4*reduce.BlockSize)
	must(t, disk.Read(0, content))
	expect(t, "content", string(content), string(blocks("axcy")))
	changes, err := disk.TakeChanges()
	must(t, err)
	expect(t, "changes", slices.Collect(changes), []storage.Extent{written})
	expectDifference(t, disk)
}

func TestStoppedGuestsDirtyMap(t *testing.T) { onEachRelease(t, testStoppedGuestsDirtyMap) }

func testStoppedGuestsDirtyMap(t *testing.T, h host) {
	path := h.image("stopped.img")
	// The new server's directory has an empty map and no base, so those must come from the record.
	prepared := t.TempDir()
	write(t, prepared+"/server.json", string(read(t, h.serverDir("running.img")+"/server.json")))
	write(t, prepared+"/dirty", "")
	standInForServer(t, prepared, path)

	tracker := storage.NewTracker(h.state, h.run)
	server := []string{"sh", "-c", `mv "$0" "$1"`, prepared, h.serverDir("stopped.img")}
	_, err := tracker.Mount(uuid+"1", path, server)
	must(t, err)
	disk, err := tracker.Open(path)
	must(t, err)
	defer disk.Close()
	expectDifference(t, disk)
}
