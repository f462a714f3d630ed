"""The paper's delivery to the letter, looping over all subsets, and a check of clique covers."""

from itertools import combinations

from bitarray import bitarray


def symbols_of(data, symbol_bits):
    bits = bitarray(endian="big")
    bits.frombytes(data)
    return [bits[i * symbol_bits : (i + 1) * symbol_bits] for i in range(len(bits) // symbol_bits)]


def piece(symbols, masks, holders):
    """V: the symbols held by exactly `holders`, where masks[user] says what each user holds."""
    chosen = bitarray(endian="big")
    for number, symbol in enumerate(symbols):
        if {user for user, mask in masks.items() if mask[number]} == set(holders):
            chosen += symbol
    return chosen


def subset_messages(files, requests, mask_of, symbol_bits):
    """The non-empty message of each subset of the users whose file is cached."""
    users = [user for user, name in requests.items() if mask_of(user, name).any()]
    symbols = {name: symbols_of(data, symbol_bits) for name, data in files.items()}
    masks = {name: {user: mask_of(user, name) for user in users} for name in files}
    messages = {}
    for size in range(1, len(users) + 1):
        for subset in combinations(users, size):
            pieces = [
                piece(symbols[requests[k]], masks[requests[k]], set(subset) - {k}) for k in subset
            ]
            message = bitarray(max(map(len, pieces)), endian="big")
            for part in pieces:
                message[: len(part)] ^= part
            if message:
                messages[subset] = message
    return messages


def uncovered(lists, requests, held, symbol_counts):
    """What a clique schedule fails to deliver, as (user, symbol), and its useless messages."""
    wanted = {
        (user, symbol)
        for user, file in requests.items()
        for symbol in range(symbol_counts[file])
        if symbol not in held(user, file)
    }
    served = set()
    useless = []
    for terms in lists:
        receivers = set()
        for user, file in requests.items():
            lacked = [(f, symbol) for f, symbol in terms if symbol not in held(user, f)]
            if len(lacked) == 1 and lacked[0][0] == file:
                receivers.add((user, lacked[0][1]))
        served |= receivers
        if {(requests[user], symbol) for user, symbol in receivers} != set(terms):
            useless.append(terms)
    return wanted - served, useless
