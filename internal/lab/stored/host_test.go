package stored

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"handoff/reduce"
)

const (
	imageDir = "/var/lib/libvirt/images"
	// Each guest's UUID is this and one more digit.
	uuid = "00000000-0000-4000-8000-00000000000"
)

// A release has a directory of fixtures, whose paths begin with the root that they were written under.
type release struct{ version, root string }

var (
	release010 = release{"0.1.0", ""}
	release020 = release{"0.2.0", "/tmp/handoff-fixtures"}
)

// onEachRelease runs a test of a format that both releases wrote.
func onEachRelease(t *testing.T, test func(t *testing.T, h host)) {
	for _, r := range []release{release010, release020} {
		t.Run(r.version, func(t *testing.T) { test(t, newHost(t, r)) })
	}
}

// A host is a copy of a release's fixtures.
type host struct{ root, config, state, run string }

func (h host) image(name string) string { return filepath.Join(h.root, imageDir, name) }

func newHost(t *testing.T, r release) host {
	t.Helper()
	fixtures := filepath.Join("testdata", r.version)
	root, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	h := host{root, root + "/etc/handoff", root + "/var/lib/handoff", root + "/run/handoff"}

	// Records hold paths, and some files are named by the hash of an image's path.
	images, err := os.ReadDir(fixtures + imageDir)
	must(t, err)
	pairs := []string{`"` + r.root + "/var/", `"` + root + "/var/"}
	for _, image := range images {
		pairs = append(pairs, hashOf(r.root+imageDir+"/"+image.Name()), hashOf(h.image(image.Name())))
	}
	relocate := strings.NewReplacer(pairs...)

	var records []string
	must(t, fs.WalkDir(os.DirFS(fixtures), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		path := filepath.Join(root, relocate.Replace(name))
		if entry.IsDir() {
			return os.MkdirAll(path, 0o700)
		}
		if filepath.Ext(path) == ".json" {
			records = append(records, path)
		}
		return os.WriteFile(path, read(t, filepath.Join(fixtures, name)), 0o600)
	}))
	for _, path := range records {
		write(t, path, restamp(t, relocate.Replace(string(read(t, path)))))
	}
	return h
}

func hashOf(path string) string {
	sum := sha256.Sum256([]byte(path))
	return hex.EncodeToString(sum[:16])
}

var stampForm = regexp.MustCompile(
	`"path": "([^"]+)",\s+"inode": \d+,\s+"size": (\d+),\s+"modified": \d+,\s+"changed": (\d+)`)

// restamp gives each stamp in a record the inode and the times of the file's copy.
func restamp(t *testing.T, record string) string {
	return stampForm.ReplaceAllStringFunc(record, func(stamp string) string {
		parts := stampForm.FindStringSubmatch(stamp)
		path, size, changed := parts[1], parts[2], parts[3]
		var stat syscall.Stat_t
		must(t, syscall.Stat(path, &stat))
		if changed != "0" { // The record of a disk that was left behind ignores this time.
			changed = fmt.Sprint(stat.Ctim.Nano())
		}
		const form = `"path": %q, "inode": %d, "size": %s, "modified": %d, "changed": %s`
		return fmt.Sprintf(form, path, stat.Ino, size, stat.Mtim.Nano(), changed)
	})
}

// blocks returns the block that each letter stands for in the fixtures.
func blocks(letters string) (content []byte) {
	for _, letter := range letters {
		content = append(content, bytes.Repeat(fmt.Appendf(nil, "this is block %c\n", letter), 256)...)
	}
	return content
}

// expectBlocks finds each block by its digest, and reads it back.
func expectBlocks(t *testing.T, finder, reader reduce.Base, letters string) {
	t.Helper()
	for _, letter := range letters {
		want := blocks(string(letter))
		got := make([]byte, reduce.BlockSize)
		number, found := finder.Find(reduce.Sum(want))
		if !found || reader.Read(number, got, make([]reduce.Digest, 1)) != nil || !bytes.Equal(got, want) {
			t.Errorf("block %c: found is %t, and it reads as %.16q", letter, found, got)
		}
	}
}

// expectKept fails unless every value of the old JSON is in the same place in the new.
func expectKept(t *testing.T, path string, old, now json.RawMessage) {
	t.Helper()
	var oldFields, newFields map[string]json.RawMessage
	var oldItems, newItems []json.RawMessage
	switch {
	case json.Unmarshal(old, &oldFields) == nil && json.Unmarshal(now, &newFields) == nil:
		for name := range oldFields {
			expectKept(t, path+"."+name, oldFields[name], newFields[name])
		}
	case json.Unmarshal(old, &oldItems) == nil && json.Unmarshal(now, &newItems) == nil &&
		len(oldItems) == len(newItems):
		for i := range oldItems {
			expectKept(t, fmt.Sprintf("%s[%d]", path, i), oldItems[i], newItems[i])
		}
	case !bytes.Equal(old, now):
		t.Errorf("%s was %s, and is now %q", path, old, now)
	}
}

func expect[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return content
}

func write(t *testing.T, path, content string) {
	t.Helper()
	must(t, os.WriteFile(path, []byte(content), 0o600))
}
