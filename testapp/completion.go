package main

import (
	"os"
	"strings"

	"github.com/ringvault/ringvault/internal/home"
)

// completionScripts has the script for each shell. Each calls "completion words", which knows the
// grammar, and falls back on file names.
var completionScripts = map[string]string{
	"bash": `_testapp() {
	local IFS=$'\n'
	COMPREPLY=($(testapp completion words -- "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null))
}
complete -o default -F _testapp testapp
`,
	"zsh": `#compdef testapp
_testapp() {
	local -a found
	found=(${(f)"$(testapp completion words -- "${(@)words[2,CURRENT]}" 2>/dev/null)"})
	if (( $#found )); then compadd -a found; else _files; fi
}
if [[ $funcstack[1] == _testapp ]]; then _testapp "$@"; else compdef _testapp testapp; fi
`,
	"fish": `function __testapp_words
	set -l last (commandline -ct)
	testapp completion words -- (commandline -opc)[2..-1] "$last" 2>/dev/null
end
complete -c testapp -n '__testapp_words | string length -q' -f -a '(__testapp_words)'
`,
}

func completionCommand() command {
	return command{
		name: "completion", args: "SHELL [WORD...]", about: "print the completion script for bash, zsh or fish",
		examples: []string{"completion bash > ~/.local/share/bash-completion/completions/testapp"},
		run: func(c *call) error {
			if c.args[0] == "words" && len(c.args) > 1 {
				for _, word := range complete(c.args[1:]) {
					c.line("%s", word)
				}
				return nil
			}
			script, ok := completionScripts[c.args[0]]
			if !ok {
				return c.usageError("there are completions for bash, zsh and fish, and none for %q", c.args[0])
			}
			c.text(script)
			return nil
		},
	}
}

// complete gives what the last of args could become.
func complete(args []string) []string {
	last := args[len(args)-1]
	var found []string
	for _, word := range candidates(splitLine(args[:len(args)-1]), strings.HasPrefix(last, "-")) {
		if strings.HasPrefix(word, last) {
			found = append(found, word)
		} else if lower := strings.ToLower(word); strings.HasPrefix(lower, last) {
			found = append(found, lower)
		}
	}
	return found
}

func candidates(line commandLine, wantFlag bool) (words []string) {
	if n := len(line.flags); n > 0 && line.flags[n-1].lacksValue {
		return nil
	}
	var cmd command
	for _, word := range line.words[:min(len(line.words), 2)] {
		if cmd.name == "" {
			cmd, _ = findCommand(word)
		}
	}
	switch {
	case wantFlag:
		for _, doc := range flagDocs(append(cmd.flags, commonFlags()...)) {
			words = append(words, "--"+doc.name)
		}
	case cmd.name == "SCHEDULE" && len(line.words) == 2:
		return []string{"add", "list", "remove"}
	case len(line.words) == 0:
		words = append(knownPeers(line), "help")
		fallthrough
	case len(line.words) == 1 && (cmd.name == "" || cmd.name == "help"):
		for _, next := range shownCommands() {
			if cmd.name == "help" || next.isVerb() == (len(line.words) == 1) {
				words = append(words, next.name)
			}
		}
	}
	return words
}

// knownPeers lists the peers of the home. It ignores errors, which would garble the prompt.
func knownPeers(line commandLine) []string {
	dir, err := home.Default()
	for _, given := range line.flags {
		if value, ok := strings.CutPrefix(given.text, "--home="); ok {
			dir, err = os.ExpandEnv(value), nil
		}
	}
	if err != nil {
		return nil
	}
	names, _ := home.Peers(dir) // nil on failure
	return names
}
