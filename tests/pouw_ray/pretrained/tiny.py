"""Tiny models with random weights, each saved into a folder as the hub would have it."""

import string
from pathlib import Path

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers

# Each of these is one token in every tokenizer here. Other words are spelled out.
SENTENCE = (
    "the a is was my your it this very not and what card money film food good bad great awful lost late "
    "yes no red green blue cat dog one two three user assistant system"
)
WORDS = SENTENCE.split()
POSITIONS = 128
IMAGE_SIZE = 32
CHAT_TEMPLATE = (
    "{{ bos_token }}{% for message in messages %}"
    "{{ '<|im_start|>' + message.role + '\\n' + message.content + '<|im_end|>\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"
)
_SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 64}


def save_bert(folder, **config):
    """An encoder with no head, as sentence-transformers saves one."""
    characters = string.ascii_lowercase + string.digits
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS, *characters, *string.punctuation]
    pieces = list(dict.fromkeys([*pieces, *(f"##{each}" for each in characters)]))
    tokenizer = transformers.BertTokenizer(vocab={piece: number for number, piece in enumerate(pieces)})
    settings = _SIZES | {"vocab_size": len(pieces), "max_position_embeddings": POSITIONS} | config
    return _save(folder, transformers.BertModel, transformers.BertConfig(**settings), tokenizer)


def save_gpt2(folder, **config):
    """Like GPT-2's, its tokenizer has no padding token and no chat template."""
    end = "<|endoftext|>"
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=_train_bpe([end]), bos_token=end, eos_token=end
    )
    settings = {"n_embd": 32, "n_layer": 2, "n_head": 2, "n_positions": POSITIONS}
    settings |= {"vocab_size": len(tokenizer), "bos_token_id": 0, "eos_token_id": 0} | config
    return _save(folder, transformers.GPT2LMHeadModel, transformers.GPT2Config(**settings), tokenizer)


def save_llama(folder, **config):
    """Its tokenizer opens every text with <s>, and has a chat template."""
    bpe = _train_bpe(["<s>", "<|im_end|>", "<|im_start|>"])
    bpe.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=bpe, bos_token="<s>", eos_token="<|im_end|>", chat_template=CHAT_TEMPLATE
    )
    settings = _SIZES | {"num_key_value_heads": 1, "max_position_embeddings": POSITIONS}
    settings |= {"vocab_size": len(tokenizer), "bos_token_id": 0, "eos_token_id": 1} | config
    return _save(folder, transformers.LlamaForCausalLM, transformers.LlamaConfig(**settings), tokenizer)


def save_vit(folder, **config):
    """It has a head for 5 classes. Its processor stretches images to a square."""
    settings = _SIZES | {"image_size": IMAGE_SIZE, "patch_size": 8, "num_labels": 5} | config
    processor = transformers.ViTImageProcessorPil(size={"height": IMAGE_SIZE, "width": IMAGE_SIZE})
    return _save(
        folder, transformers.ViTForImageClassification, transformers.ViTConfig(**settings), processor
    )


def save_resnet(folder, **config):
    """It has a head for 5 classes. Its processor resizes images and crops their middle."""
    settings = {"embedding_size": 8, "hidden_sizes": [16, 32], "depths": [1, 1], "num_labels": 5} | config
    processor = transformers.ConvNextImageProcessorPil(
        size={"shortest_edge": IMAGE_SIZE}, image_mean=[0.485, 0.456, 0.406], image_std=[0.229, 0.224, 0.225]
    )
    model_class = transformers.ResNetForImageClassification
    return _save(folder, model_class, transformers.ResNetConfig(**settings), processor)


def _train_bpe(special_tokens):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        special_tokens=special_tokens, initial_alphabet=alphabet, show_progress=False
    )
    tokenizer.train_from_iterator([f" {SENTENCE}", *WORDS], trainer)
    return tokenizer


def _save(folder, model_class, config, preprocessor):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model_class(config).save_pretrained(folder)
    preprocessor.save_pretrained(folder)
    return Path(folder)
