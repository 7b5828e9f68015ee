package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const root = "../../.."

// A page is a Markdown file. Its path is from the repository's root.
type page struct{ path, text string }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(root, path))
	must(t, err)
	return string(content)
}

func readPage(t *testing.T, path string) page {
	t.Helper()
	return page{path, read(t, path)}
}

func readPages(t *testing.T) []page {
	t.Helper()
	paths, err := filepath.Glob(root + "/docs/*.md")
	must(t, err)
	pages := []page{readPage(t, "README.md")}
	for _, path := range paths {
		pages = append(pages, readPage(t, "docs/"+filepath.Base(path)))
	}
	return pages
}

// captures returns the first group of each match.
func captures(pattern *regexp.Regexp, text string) (found []string) {
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

var (
	codeSpan    = regexp.MustCompile("`([^`]+)`")
	codeLine    = regexp.MustCompile(`(?m)^    (?:\w*# )?(.+)$`) // The group leaves out a prompt.
	heading     = regexp.MustCompile(`(?m)^#+ (.+)$`)
	notInAnchor = regexp.MustCompile(`[^a-z0-9_ -]`)
)

// snippets returns all that is set as code: inline spans, and the lines of indented blocks.
func (p page) snippets() []string {
	return append(captures(codeSpan, p.text), captures(codeLine, p.text)...)
}

// anchors returns those that GitHub gives the headings.
func (p page) anchors() (anchors []string) {
	for _, title := range captures(heading, p.text) {
		plain := notInAnchor.ReplaceAllString(strings.ToLower(title), "")
		anchors = append(anchors, strings.ReplaceAll(plain, " ", "-"))
	}
	return anchors
}

// rows returns the cells of each row, in the tables whose first column has this title.
func (p page) rows(title string) (rows [][]string) {
	for paragraph := range strings.SplitSeq(p.text, "\n\n") {
		if !strings.HasPrefix(paragraph, "| "+title+" |") {
			continue
		}
		const titleRows = 2
		for _, row := range strings.Split(strings.TrimSpace(paragraph), "\n")[titleRows:] {
			rows = append(rows, strings.Split(strings.Trim(row, "| "), " | "))
		}
	}
	return rows
}

// namesIn returns the code spans in the first column of those tables.
func (p page) namesIn(title string) (names []string) {
	for _, cells := range p.rows(title) {
		names = append(names, captures(codeSpan, cells[0])...)
	}
	return names
}
