package manual

import (
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"handoff/internal/config"
)

func TestManualAgreesWithTheRepository(t *testing.T) {
	r := readRepository(t)
	pages := readPages(t)
	t.Run("all that it names exists", func(t *testing.T) {
		for _, p := range pages {
			for _, name := range r.unknownNames(t, p) {
				t.Errorf("%s: there is no %s", p.path, name)
			}
		}
	})
	t.Run("it names every command", func(t *testing.T) {
		for name := range r.commands {
			if !slices.ContainsFunc(pages, func(p page) bool { return strings.Contains(p.text, name) }) {
				t.Errorf("no page has %s", name)
			}
		}
	})
	t.Run("the pages that the product names exist", func(t *testing.T) {
		for _, name := range regexp.MustCompile(`docs/[a-z-]+\.md`).FindAllString(r.product, -1) {
			if !r.hasPath(name) {
				t.Errorf("there is no %s", name)
			}
		}
	})
	t.Run("each kind of mistake is found", func(t *testing.T) { testMistakesAreFound(t, r) })
}

func testMistakesAreFound(t *testing.T, r *repository) {
	t.Helper()
	for text, want := range map[string]string{
		"[a](nowhere.md)":                    "link nowhere.md",
		"[a](disks.md#nowhere)":              "anchor disks.md#nowhere",
		"`reduce/nowhere.go`":                "file reduce/nowhere.go",
		"`nowhere.go`":                       "file nowhere.go",
		"`/usr/share/handoff/nowhere`":       "file contrib/nowhere",
		"`/var/lib/handoff/no-such`":         "state file no-such",
		"| package |\n|---|\n| `docs` |":     "package docs",
		"`TestNowhere`":                      "test TestNowhere",
		"`reduce.TestFaultMatrix`":           "test reduce.TestFaultMatrix",
		"    make nothing":                   "make target nothing",
		"    edge1# handoff peer greet edge": "command handoff peer greet",
		"`handoff id --all`":                 "flag --all of handoff id",
		"`virsh migrate --live --all`":       "flag --all",
		"`--nothing`":                        "flag --nothing",
		"    no_setting = 1":                 "key no_setting",
	} {
		if got := r.unknownNames(t, page{"docs/sample.md", text}); !slices.Equal(got, []string{want}) {
			t.Errorf("in %q it finds %q, want %q", text, got, want)
		}
	}
}

func TestConfigurationListsExactlyTheSettings(t *testing.T) {
	// The file's version is not for the operator to set.
	listed := append(readPage(t, "docs/configuration.md").namesIn("key"), "version")
	var settings []string
	for _, field := range reflect.VisibleFields(reflect.TypeFor[config.Settings]()) {
		settings = append(settings, field.Tag.Get("toml"))
	}
	slices.Sort(listed)
	slices.Sort(settings)
	if !slices.Equal(listed, settings) {
		t.Errorf("the page has\n%s\nand the settings are\n%s", listed, settings)
	}
}

func TestGuideNamesEachFilesOwnFunctions(t *testing.T) {
	steps := readPage(t, "docs/architecture.md").rows("file")
	if len(steps) == 0 {
		t.Fatal("the guide has no steps")
	}
	for _, cells := range steps {
		file := strings.Trim(cells[0], "`")
		source := read(t, file)
		for _, function := range captures(codeSpan, cells[1]) {
			if !regexp.MustCompile(`(?m)^func (\(.*\) )?` + function + `\(`).MatchString(source) {
				t.Errorf("%s has no function %s", file, function)
			}
		}
	}
}

func TestREADMELinksToEveryPage(t *testing.T) {
	linked := captures(link, read(t, "README.md"))
	for _, p := range readPages(t) {
		if p.path != "README.md" && !slices.Contains(linked, p.path) {
			t.Errorf("there is no link to %s", p.path)
		}
	}
}

func TestGlossaryStaysShort(t *testing.T) {
	if words := readPage(t, "docs/glossary.md").rows("word"); len(words) == 0 || len(words) > 20 {
		t.Errorf("it has %d words", len(words))
	}
}

func TestOnlyTablesHaveLongLines(t *testing.T) {
	for _, p := range readPages(t) {
		for i, line := range strings.Split(p.text, "\n") {
			isRow := strings.HasPrefix(strings.TrimSpace(line), "|")
			if width := utf8.RuneCountInString(line); width > 120 && !isRow {
				t.Errorf("%s:%d has %d columns", p.path, i+1, width)
			}
		}
	}
}
