package probe

environment := opa.runtime()

wrapped := concat(" ", ["Bearer", data.stock.word])

printed if print("warn:", data.stock.word, data.copies)

conflict := data.stock.word if input.both

conflict := data.vault.word if input.both
