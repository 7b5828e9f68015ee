package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	mainFile  = "cmd/handoff/main.go"
	disksFile = "disks/disks.go"
	wireFile  = "internal/wire/wire.go"
)

const imageType = "type Image struct{ Size, Holes int64 }"

// aliasOf returns what replaces imageType once that has moved to an internal package.
func aliasOf(name string) string {
	return "import \"handoff/disks/internal/image\"\ntype Image = image." + name
}

// An edit changes the sample module, and should be reported as want.
type edit struct{ file, from, to, want string }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

func write(t *testing.T, path, content string) {
	t.Helper()
	must(t, os.WriteFile(path, []byte(content), 0o600))
}

// editSample returns a copy of the sample module, which has our own dependencies.
func editSample(t *testing.T, edits []edit) string {
	t.Helper()
	root := t.TempDir()
	must(t, os.CopyFS(root, os.DirFS("testdata/sample")))
	for _, name := range []string{"go.mod", "go.sum"} {
		write(t, filepath.Join(root, name), read(t, filepath.Join("../../..", name)))
	}
	for _, e := range edits {
		path := filepath.Join(root, e.file)
		source := read(t, path)
		if !strings.Contains(source, e.from) {
			t.Fatalf("%s has no %q", e.file, e.from)
		}
		write(t, path, strings.ReplaceAll(source, e.from, e.to))
	}
	return root
}

func compareWithSample(t *testing.T, root string) []string {
	t.Helper()
	var released, current surface
	must(t, released.load(editSample(t, nil)))
	must(t, current.load(root))
	return compare(released, current)
}

func TestEachKindOfBreakIsCaught(t *testing.T) {
	const status = "JSON: internal/wire.Status "
	edits := []edit{
		{disksFile, "func Close() {}", "", "Close: removed"},
		{disksFile, "path string", "path []byte", "Open: changed from func(string) to func([]byte)"},
		{disksFile, "Write()", "Write(); Sync()", "Sink.Sync: added"},
		{disksFile, imageType, aliasOf("SmallerImage"), "Image.Holes: removed"},

		{mainFile, `"serve"`, `"serve-disk"`, "handoff serve: removed"},
		{mainFile, `"secret"`, `"private"`, "handoff warm: --secret removed"},
		{mainFile, `"o"`, `"O"`, "--output lost its shorthand -o"},
		{mainFile, "Uint16", "Uint8", "--sample changed from uint16 to uint8"},
		{mainFile, `"0"`, `"5m"`, `--every changed its default from "0" to "5m"`},
		{mainFile, "MaximumNArgs", "ExactArgs", "handoff warm: no longer takes 0 arguments"},
		{mainFile, "root :=", `warm.MarkFlagRequired("peer"); root :=`, "--peer is now required"},

		{wireFile, `"listen"`, `"address"`, "TOML: internal/wire.Settings .listen: removed"},
		{wireFile, "Cores  int", "Cores string", "TOML: internal/wire.Settings .cores: changed from integer to string"},

		{wireFile, "\theading\n", "", status + ".id: removed"},
		{wireFile, `"copying"`, `"sending"`, status + `.phase: lost the value "copying"`},
		{wireFile, "float64", "string", status + ".seconds: changed from number to string"},
		{wireFile, "Bytes   int64", "Bytes int32", status + ".bytes: narrowed from 64 to 32 bits"},
		{wireFile, `"earlier"`, `"earlier,omitempty"`, status + ".earlier: may now be left out"},
		{wireFile, "Offset", "Start", status + ".damaged[] .Offset: removed"},
		{wireFile, "Name string `json:\"peer\"`", "", "JSON: internal/wire.mark: removed"},
		{wireFile, "request struct {\n\tHello bool `json:\"hello\"`", "call struct {",
			"(now internal/wire.call?) .hello: removed"},
	}
	breaks := compareWithSample(t, editSample(t, edits))
	for _, e := range edits {
		if !slices.ContainsFunc(breaks, func(message string) bool { return strings.HasSuffix(message, e.want) }) {
			t.Errorf("nothing says %q", e.want)
		}
	}
	if t.Failed() || len(breaks) != len(edits) {
		t.Errorf("%d edits were reported as:\n%s", len(edits), strings.Join(breaks, "\n"))
	}
}

func TestAddingRenamingAndMovingPass(t *testing.T) {
	root := editSample(t, []edit{
		{file: disksFile, from: "func Close", to: "func Sync() {}\nfunc Close"},
		{file: disksFile, from: imageType, to: aliasOf("MovedImage")},
		{file: mainFile, from: `Use: "status"`, to: `Use: "show", Aliases: []string{"status"}`},
		{file: mainFile, from: `String("peer", `, to: `StringP("peer", "p", `},
		{file: mainFile, from: "root :=", to: `warm.Flags().Bool("new", false, ""); root :=`},
		{file: wireFile, from: "func Helper() {}", to: ""},
		{file: wireFile, from: "Status", to: "Progress"},
		{file: wireFile, from: "Seconds", to: "Elapsed"},
		{file: wireFile, from: "\theading\n", to: "ID string `json:\"id\"`\nMore int `json:\"more\"`\n"},
	})
	must(t, os.Rename(filepath.Join(root, "internal/wire"), filepath.Join(root, "disks/internal/wire")))
	if breaks := compareWithSample(t, root); len(breaks) > 0 {
		t.Errorf("compatible changes were reported:\n%s", strings.Join(breaks, "\n"))
	}
}
